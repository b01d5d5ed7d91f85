"""A job runs the code that was on disk when it was submitted."""

import os
import shutil
import time
import zipfile
from pathlib import Path

import pytest

from tests.harness.waiting import wait_for
from tests.tasks.machine import write

APP = "import helper, os\ndef rate(): return helper.RATE\npid = os.getpid"
LIBRARIES = {"PYTHONPATH": "env/site-packages"}


def settled(machine, call, **action):
    """The result, from a child that is sure of its files: one written this instant is suspect."""
    module = call.partition(":")[0]
    wait_for(lambda: len({machine.result(f"{module}:pid", **action) for _ in range(3)}) == 1)
    return machine.result(call, **action)


@pytest.mark.parametrize(
    ("helper", "expression"),
    [
        ("helper.py", "__import__('helper').RATE"),
        ("helper/__init__.py", "__import__('helper').RATE"),
        ("space/deep/helper.py", "importlib.import_module('space.deep.helper').RATE"),
        ("plugins/helper.py", "by_path('plugins/helper.py').RATE"),
    ],
)
def test_an_edit_shows_though_size_and_time_are_the_same(machine, helper, expression):
    write(
        "app.py",
        f"""
        import functools, importlib.util, os
        pid = os.getpid
        @functools.cache
        def by_path(path):
            spec = importlib.util.spec_from_file_location("plugin", path)
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
        def rate(): return {expression}
        """,
    )
    for rate in (1, 2, 3):
        os.utime(write(helper, f"RATE = {rate}"), (1e9, 1e9))
        assert machine.result("app:rate") == rate
        assert settled(machine, "app:rate") == rate
    assert list(Path(helper).parent.glob("__pycache__/*.pyc"))


def test_a_deleted_helper_is_missed_and_found_again(machine):
    write("app.py", APP)
    write("helper.py", "RATE = 1")
    assert settled(machine, "app:rate") == 1
    Path("helper.py").unlink()
    assert "No module named 'helper'" in machine.call("app:rate").error
    write("helper.py", "RATE = 2")
    assert machine.result("app:rate") == 2


@pytest.mark.parametrize("outputs", [0, 3000])
@pytest.mark.parametrize("shadow", ["helper.py", "lib/helper/__init__.py", "later/helper.py"])
def test_a_module_that_comes_earlier_on_the_path_takes_over(machine, shadow, outputs):
    env = {"PYTHONPATH": "later:lib"}
    write("app.py", APP)
    write("lib/helper.py", "RATE = 1")
    assert settled(machine, "app:rate", env=env) == 1
    pid = machine.result("app:pid", env=env)
    for number in range(outputs + 1):
        Path(f"output-of-task-{number}.txt").touch()
    assert machine.result("app:pid", env=env) == pid
    write(shadow, "RATE = 2")
    assert machine.result("app:rate", env=env) == 2


@pytest.mark.parametrize("before", [None, "RATE = (", "import absent"])
def test_an_optional_import_that_failed_is_tried_again(machine, before):
    write(
        "app.py",
        """
        from os import getpid as pid
        try:
            from helper import RATE
        except Exception:
            RATE = None
        def rate(): return RATE
        """,
    )
    if before:
        write("helper.py", before)
    assert settled(machine, "app:rate") is None
    write("helper.py", "RATE = 2")
    assert machine.result("app:rate") == 2


def test_an_upgraded_library_is_loaded(machine):
    def install(version):
        for old in Path("env/site-packages").glob("helper*"):
            shutil.rmtree(old)
        write("env/site-packages/helper/__init__.py", f"RATE = {version}")
        write(f"env/site-packages/helper-{version}.dist-info/RECORD", "")

    write("app.py", APP)
    install(1)
    assert settled(machine, "app:rate", env=LIBRARIES) == 1
    install(2)
    assert machine.result("app:rate", env=LIBRARIES) == 2


def test_a_library_that_is_edited_in_place_is_loaded_after_the_next_sweep(machine):
    write("app.py", APP)
    write("env/site-packages/helper/__init__.py", "RATE = 1")
    assert settled(machine, "app:rate", env=LIBRARIES) == 1
    write("env/site-packages/helper/__init__.py", "RATE = 2")
    wait_for(lambda: machine.result("app:rate", env=LIBRARIES) == 2)


def test_a_rebuilt_archive_is_loaded(machine):
    write("app.py", APP)
    for rate in (1, 2):
        with zipfile.ZipFile("lib.zip", "w") as archive:
            archive.writestr("helper.py", f"RATE = {rate}")
        assert machine.result("app:rate", env={"PYTHONPATH": "lib.zip"}) == rate
        time.sleep(0.02)


def test_a_job_keeps_its_code_while_later_jobs_and_further_attempts_get_the_new(machine):
    write("app.py", APP)
    write("helper.py", "RATE = 1")
    running = {"job": 10**6, "count": 9}
    assert machine.result("app:rate", of=running) == 1
    write("helper.py", "RATE = 2")
    assert machine.result("app:rate", of=running) == 1
    assert machine.result("app:rate") == 2
    assert machine.result("app:rate", of=running) == 1
    assert machine.result("app:rate", of=running | {"number": 2}) == 2


@pytest.mark.parametrize("name", ["json", "token", "random", "logging", "resource", "code", "wire"])
def test_a_users_module_may_have_any_name(machine, name):
    write(f"{name}.py", "def mine(): return {'mine'}\ndef bad(): raise KeyError(1)")
    assert machine.result(f"{name}:mine") == ["mine"]
    ending = machine.call(f"{name}:bad")
    assert ending.error == "KeyError: 1"
    assert "Traceback" in ending.stderr
