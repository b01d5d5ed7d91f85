"""What an import does lasts for its module's calls, and reaches no other's."""

import random
import sys

import pytest

from tests.tasks.machine import write

SETS_UP = """
    import concurrent.futures, contextvars, decimal, logging, multiprocessing, os, queue, signal
    import sys, threading, warnings
    os.environ["MODE"] = "fast"
    sys.path.append("extra")
    logging.basicConfig(level=logging.INFO, format="set up: %(message)s")
    warnings.simplefilter("ignore")
    decimal.getcontext().prec = 4
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    TENANT = contextvars.ContextVar("tenant")
    TENANT.set("ours")
    PROCESSES = multiprocessing.Pool(1)
    INBOX, OUTBOX = queue.Queue(), queue.Queue()
    def double():
        while True:
            OUTBOX.put(2 * INBOX.get())
    threading.Thread(target=double, daemon=True).start()

    def use():
        logging.info("used")
        warnings.warn("unseen")
        INBOX.put(PROCESSES.apply(abs, [-2]))
        seen = [os.environ.pop("MODE"), sys.path.pop(), str(decimal.Decimal(1) / 3), TENANT.get()]
        TENANT.set("theirs")
        decimal.getcontext().prec = 9
        return [os.getpid(), *seen, OUTBOX.get(), signal.getsignal(signal.SIGUSR1)]
"""
LAZY = """
    import os, sys
    def use():
        os.environ["PASSING"] = os.environ.get("PASSING", "") + "x"
        assert os.environ["PASSING"] == "x"
        from app import sets_up
        return sets_up.use()
"""
PLAIN = """
    import logging, os, sys
    def look():
        logging.info("unseen")
        return [os.environ.get("MODE"), "extra" in sys.path]
    pid = os.getpid
"""


@pytest.mark.parametrize("call", ["app.sets_up:use", "app.lazy:use"])
def test_an_imports_effects_last_for_its_module_alone(machine, call):
    write("app/sets_up.py", SETS_UP)
    write("app/lazy.py", LAZY)
    write("app/plain.py", PLAIN)
    write("unrelated.py", PLAIN)
    machine.result("app.plain:look")
    first = machine.call(call)
    assert first.result.endswith('"fast", "extra", "0.3333", "ours", 4, 1]'), first
    assert first.stderr == "set up: used\n"
    for other in ("app.plain:look", "unrelated:look"):
        ending = machine.call(other)
        assert (ending.result, ending.stderr) == ("[null, false]", "")
        assert machine.call(call) == first


def test_a_packages_tidy_modules_share_a_child_and_other_packages_do_not(machine):
    for path in ("app/one.py", "app/two.py", "other.py"):
        write(path, PLAIN)
    one, two, other = (machine.result(f"{name}:pid") for name in ("app.one", "app.two", "other"))
    assert one == two != other


@pytest.mark.parametrize("pool", ["ThreadPoolExecutor", "ProcessPoolExecutor"])
def test_a_pool_that_starts_on_first_use_is_kept_unless_it_is_left_busy(machine, pool):
    write(
        "app.py",
        f"""
        import concurrent.futures, os, time
        POOL = concurrent.futures.{pool}(1)
        def use():
            assert POOL.submit(abs, -1).result() == 1
            return os.getpid()
        def abandon():
            POOL.submit(time.sleep, 0.3)
        """,
    )
    pid = machine.result("app:use")
    assert machine.result("app:use") == pid
    machine.result("app:abandon")
    assert machine.result("app:use") != pid


def test_a_thread_that_outlives_its_call_finishes_as_in_a_script(machine):
    late = "threading.Timer(0.2, print, ['late']).start()"
    write("app.py", f"import threading\ndef leave(): {late}\ndef nothing(): pass")
    assert machine.call("app:leave").stdout == "late\n"
    assert machine.call("app:nothing").stdout == ""


def test_a_module_that_a_call_steered_is_not_the_next_calls(machine):
    write(
        "app.py",
        """
        import os, sys
        def by_path(folder):
            sys.path.insert(0, folder)
            import plugin
            return plugin.NAME
        def by_variable(name):
            os.environ["NAME"] = name
            import settings
            return settings.NAME
        """,
    )
    write("settings.py", "import os\nNAME = os.environ['NAME']")
    for name in ("a", "b"):
        write(f"{name}/plugin.py", f"NAME = {name!r}")
    for call in ("app:by_path", "app:by_variable"):
        assert [machine.result(call, name) for name in ("a", "b")] == ["a", "b"]


@pytest.mark.parametrize("module", ["random", "numpy.random"])
def test_a_seed_from_an_import_starts_every_call_and_a_calls_own_ends_with_it(machine, module):
    functions = "\ndraw = generator.random\ndef seed(): generator.seed(1)"
    write("seeded.py", f"import {module} as generator\ngenerator.seed(1){functions}")
    write("used.py", f"import {module} as generator\ngenerator.random(){functions}")
    (first,) = {machine.result("seeded:draw") for _ in range(3)}
    assert (first == random.Random(1).random()) == (module == "random")
    machine.result("used:seed")
    assert len({first, *(machine.result("used:draw") for _ in range(3))}) == 4


def test_a_warning_on_import_names_the_importer(machine):
    write("old.py", "import warnings\nwarnings.warn('going', stacklevel=2)")
    write("app.py", "def use():\n    import old")
    assert "app.py:2: UserWarning: going" in machine.call("app:use").stderr


@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports came with Python 3.15")
def test_lazy_imports_work_and_their_effects_stay(machine):
    write("late/__init__.py", "")
    write("late/mode.py", "import os\nos.environ['MODE'] = 'fast'\nNAME = 'mode'")
    write(
        "postponing.py",
        """
        import os
        lazy from email.mime import text
        lazy from late import mode
        lazy import xml.dom.minidom
        def use():
            names = [text.MIMEText.__name__, mode.NAME, xml.dom.minidom.Node.__name__]
            return [os.getpid(), *names, os.environ["MODE"]]
        """,
    )
    first = machine.result("postponing:use")
    assert first[1:] == ["MIMEText", "mode", "Node", "fast"]
    assert machine.result("postponing:use") == first
