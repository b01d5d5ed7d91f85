"""Which calls share a child, and when a child goes."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.harness.processes import alive
from tests.harness.waiting import wait_for
from tests.tasks.machine import write

SETTINGS = """
    import functools, os
    DB = os.environ.get("DB")
    @functools.cache
    def lazily():
        return os.environ.get("DB")
    def both():
        return [DB, lazily()]
    def pid():
        return os.getpid()
"""


def test_each_env_is_seen_on_import_and_on_first_use(machine):
    write("app.py", SETTINGS)
    for value in ("staging", "prod", None, "staging", ""):
        env = {} if value is None else {"DB": value}
        assert machine.result("app:both", env=env) == [value, value]


def test_variables_that_python_reads_at_its_start_take_effect(machine):
    write("lib/found.py", "import time\ndef zone(): return time.tzname[0]")
    assert machine.result("found:zone", env={"PYTHONPATH": "lib", "TZ": "JST-9"}) == "JST"


def test_jobs_that_take_turns_stay_warm_among_tasks_with_an_env_each(machine):
    def regulars():
        return [machine.result("os:getpid", env={"DB": name}) for name in ("a", "b")]

    first = regulars()
    assert regulars() == first
    passing = [machine.result("os:getpid", env={"SHARD": str(n)}) for n in range(10)]
    assert regulars() == first
    assert len(set(first + passing)) == 12
    assert sum(map(alive, first + passing)) <= 8


def test_two_submitters_never_share_a_child(machine):
    ann, bob, again = (machine.result("os:getpid", of={"submitter": n}) for n in ("a", "b", "a"))
    assert ann == again != bob


@pytest.mark.parametrize("cwd", ["data", "{}/data"])
def test_a_replaced_folder_is_entered_anew_and_a_missing_one_is_named(machine, tmp_path, cwd):
    job = {"cwd": cwd.format(tmp_path), "of": {"job": 10**6, "count": 3}}
    Path("data").mkdir()
    assert machine.result("os:listdir", **job) == []
    Path("data").rmdir()
    write("data/new", "")
    assert machine.result("os:listdir", **job) == ["new"]
    shutil.rmtree("data")
    ending = machine.call("os:listdir", **job)
    assert ending.cause == "unfit"
    assert f"the folder {tmp_path}/data: No such file" in ending.error


def test_a_switched_link_is_followed(machine):
    for release in ("one", "two"):
        write(f"{release}/app.py", f"def name(): return {release!r}")
    for release in ("one", "two", "one"):
        Path("next").symlink_to(release)
        Path("next").replace("current")
        assert machine.result("app:name", cwd="current") == release
        assert machine.result("app:name", env={"PYTHONPATH": "current"}) == release


def test_the_workers_own_folder_may_be_replaced(machines, tmp_path, monkeypatch):
    home = write(tmp_path / "home/old", "").parent
    monkeypatch.chdir(home)
    machine = machines()
    assert machine.result("os:listdir") == ["old"]
    shutil.rmtree(home)
    write(home / "new", "")
    assert machine.result("os:listdir") == ["new"]
    assert machine.run({"command": "ls"}).stdout == "new\n"


@pytest.mark.parametrize(
    "reading", ["os.environ['SIGMAQ_JOB_ID']", "os.environb.get(b'SIGMAQ_JOB_ID')"]
)
@pytest.mark.parametrize("call", ["named:job", "lazy:job"])
def test_a_module_that_reads_its_job_on_import_serves_that_job_alone(machine, reading, call):
    write("named.py", f"import os\nJOB = int({reading})\ndef job(): return [JOB, os.getpid()]")
    write("lazy.py", "def job():\n import named\n return named.job()")
    first, second, other = (machine.result(call, of={"job": job}) for job in (5, 5, 6))
    assert first == second
    assert [first[0], other[0]] == [5, 6]


def test_a_copy_of_the_whole_environment_on_import_costs_no_warmth(machine):
    write("app.py", "import os\nENV = dict(os.environ)\ndef pid(): return os.getpid()")
    assert machine.result("app:pid") == machine.result("app:pid")


def test_tasks_see_their_slot(machines):
    machine = machines(slot=3)
    assert machine.result("os:getenv", "SIGMAQ_SLOT") == "3"
    assert machine.run({"command": "echo $SIGMAQ_SLOT"}).stdout == "3\n"


@pytest.mark.parametrize("on_import", ["", "POOL = multiprocessing.Pool(1)"])
def test_a_child_that_died_while_idle_costs_no_attempt(machine, on_import):
    write("app.py", f"import multiprocessing, os\n{on_import}\npid = os.getpid")
    pid = machine.result("app:pid", of={"job": 10**6, "count": 2})
    os.kill(pid, signal.SIGKILL)
    # A process shows as a zombie before its other threads have ended, and its parent is told later.
    wait_for(lambda: os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
    assert machine.result("app:pid", of={"job": 10**6, "count": 2}) != pid


def test_an_idle_child_is_retired_and_exits_as_a_script_does(machines):
    write("app.py", "import atexit, os\natexit.register(os.mkdir, 'bye')\npid = os.getpid")
    pid = machines(idle_seconds=0.2).result("app:pid")
    wait_for(lambda: not alive(pid))
    assert Path("bye").exists()


@pytest.mark.parametrize(
    "leak", ["b'x' * 50_000_000", "[os.open('.', os.O_RDONLY) for _ in range(25)]"]
)
def test_a_swollen_child_is_retired(machine, leak):
    body = f"KEPT.append({leak}); time.sleep(0.011); return len(KEPT)"
    write("app.py", f"import os, time\nKEPT = []\ndef leak(): {body}")
    assert [machine.result("app:leak") for _ in range(8)] == [1, 2, 3, 4, 5, 6, 7, 1]


def test_an_idle_child_gives_up_what_a_new_import_needs(machine):
    write(
        "app.py",
        """
        import fcntl, os
        LOCK = open("lock", "w")
        fcntl.flock(LOCK, fcntl.LOCK_EX | fcntl.LOCK_NB)
        def db(): return os.environ["DB"]
        """,
    )
    assert machine.result("app:db", env={"DB": "a"}) == "a"
    ending = machine.call("app:db", env={"DB": "b"})
    assert (ending.result, ending.stderr) == ('"b"', "")
