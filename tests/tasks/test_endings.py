"""Results, errors, and whose fault a failure is."""

import resource
from pathlib import Path

import psutil
import pytest

from sigmaq_workers.executors.attempt import HANDED_BACK
from sigmaq_workers.executors.processes import Child
from sigmaq_workers.protocol.messages import encode
from tests.tasks.machine import Machine, attempt, unmeasured, write


@pytest.fixture(scope="module")
def shared():
    machine = Machine()
    yield machine
    machine.close()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("np.arange(4).sum()", 6),
        ("[np.float32(0.5), np.bool_(1), np.str_('a'), np.longdouble(2)]", [0.5, True, "a", 2]),
        ("np.arange(4).reshape(2, 2).T", [[0, 2], [1, 3]]),
        ("np.array(['2020-01-02', 'NaT'], 'M8[D]')", ["2020-01-02", None]),
        ("np.datetime64('2020-01-02T03:04:05', 'ns')", "2020-01-02T03:04:05.000000000"),
        ("[np.timedelta64(2, 'm'), dt.timedelta(minutes=1.5)]", [120, 90]),
        ("dt.datetime(2020, 1, 2, 3, 4, tzinfo=dt.UTC)", "2020-01-02T03:04:00+00:00"),
        ("Row(dt.date(2020, 1, 2), {3, 1, 2})", {"day": "2020-01-02", "tags": [1, 2, 3]}),
        ("[Decimal('0.10'), Path('/a/b'), Colour.TEAL]", ["0.10", "/a/b", "teal"]),
        ("UUID(int=1)", "00000000-0000-0000-0000-000000000001"),
        ("Model(at='2020-01-02')", {"at": "2020-01-02"}),
        ("{np.int64(1): 0, dt.date(2020, 1, 2): 0, None: 0}", {"1": 0, "2020-01-02": 0, "null": 0}),
        ("[range(2), collections.deque([1]), {'a': 1}.keys()]", [[0, 1], [1], ["a"]]),
        ("frozenset([1, 'a'])", ["a", 1]),
        ("[pd.Series([1, 2]), pd.Series({'a': 1}), pd.NaT, pd.NA]", [[1, 2], {"a": 1}, None, None]),
        ("pd.DataFrame({'k': ['a', 'a'], 'n': [1, 2]}).groupby('k').sum()", [{"k": "a", "n": 3}]),
        ("[2**70, '\\0\\udc80']", [2**70, "\0\udc80"]),
    ],
)
def test_a_result_takes_its_natural_form(shared, text, expected):
    assert shared.result("values:give", text) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{'rows': [1, Row(object())]}", "result['rows'][1]['day'] is of type object"),
        ("{'mean': np.array([1, np.nan])}", "result['mean'][1] is nan"),
        ("b'raw'", "result is of type bytes"),
        ("(n for n in [1])", "result is of type generator"),
        ("Row", "result is of type type"),
        ("{'a': {(1, 2): 3}}", "result['a'] has a key of type tuple"),
        ("{Path('a'): 1, 'a': 2}", "two keys that both read 'a'"),
        ("cycle()", "result[0] contains itself"),
        ("nested(5000)", "nested over 200 deep"),
        ("[10**5000]", "result[0] has too many digits"),
        ("range(10**12)", "the limit is 1,048,576"),
        ("'x' * 2**20", "the limit is 1,048,576"),
    ],
)
def test_what_cannot_be_stored_names_its_place_and_is_final(shared, text, words):
    ending = shared.call("values:give", text)
    assert (ending.state, ending.cause) == ("failed", "permanent")
    assert words in ending.error


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("noted(ValueError('bad row'), 'in a.csv')", "ValueError: bad row\nin a.csv"),
        ("ValueError('first\\nsecond')", "ValueError: first\nsecond"),
        (
            "ExceptionGroup('both', [KeyError(1), OSError('no')])",
            "ExceptionGroup: both (2 sub-exceptions): KeyError: 1; OSError: no",
        ),
        ("compile('(', 'a.py', 'exec')", "SyntaxError: '(' was never closed (a.py, line 1)"),
        ("UnspeakableError()", "values.UnspeakableError: (its message could not be made)"),
        ("KeyboardInterrupt()", "KeyboardInterrupt"),
        ("SystemExit('giving up')", "SystemExit: giving up"),
        ("__import__('absent')", "ModuleNotFoundError: No module named 'absent'"),
        ("ValueError('\\0\\udc80' + 'x' * 10**6)", "ValueError: \ufffd?" + "x" * 985 + "…"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_starts_with_its_type_and_message(shared, text, error):
    ending = shared.call("values:throw", text)
    assert (ending.state, ending.error, ending.cause) == ("failed", error, None)
    assert "sigmaq_workers" not in ending.stderr
    assert len(encode(ending)) < 100_000


@pytest.mark.parametrize(
    ("action", "words"),
    [
        ({"call": "absent:f"}, "No module named 'absent'"),
        (
            {"call": "needy:f"},
            "could not import needy: ModuleNotFoundError: No module named 'gone'",
        ),
        ({"call": "os:absent"}, "has no attribute 'absent'"),
        ({"call": "os:getpid", "cwd": "needy.py"}, "needy.py: Not a directory"),
        ({"call": "os:getpid", "env": {"PYTHONHASHSEED": "x"}}, "PYTHONHASHSEED must be"),
        ({"command": "true", "cwd": "/no/such"}, "the folder /no/such"),
        ({"command": ["absent"]}, "the program absent: No such file"),
        ({"command": ["./needy.py"]}, "the program ./needy.py: Permission denied"),
        ({"command": "absent --flag"}, "absent: "),
        ({"command": "./needy.py"}, "./needy.py: Permission denied"),
    ],
)
def test_what_this_worker_cannot_start_is_named_and_left_to_others(machine, action, words):
    write("needy.py", "import gone")
    ending = machine.run(action)
    assert (ending.state, ending.cause) == ("failed", "unfit")
    assert words in ending.error


def test_a_script_that_lacks_a_program_late_is_not_repeated_on_every_worker(machine, monkeypatch):
    monkeypatch.setattr("sigmaq_workers.executors.executor._STARTING_SECONDS", 0.01)
    ending = machine.run({"command": "sleep 0.1; misspelt"})
    assert (ending.state, ending.cause) == ("failed", None)
    assert "misspelt" in ending.error


@pytest.mark.parametrize("action", [{"call": "os:getpid"}, {"command": "true"}])
def test_a_worker_without_descriptors_is_unfit_and_leaks_none(machine, action):
    machine.host.scratch()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    before = psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (before + 2, limits[1]))
    try:
        ending = machine.run(action)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert ending.cause == "unfit"
    assert "out of open files" in ending.error
    assert psutil.Process().num_fds() <= before


@pytest.mark.parametrize("source", ["def f(:", "raise KeyError('DB')"])
def test_a_module_that_is_there_but_fails_is_the_tasks_fault(machine, source):
    write("app.py", source)
    ending = machine.call("app:f")
    assert (ending.state, ending.cause) == ("failed", None)
    assert "app.py" in ending.stderr


def test_the_allow_list_covers_what_a_standard_module_offers_and_not_what_one_imports(machines):
    write("app.py", "from os import system\n__all__ = ['system']")
    machine = machines(modules=("os", "random", "shutil", "app"))
    assert machine.result("os:getpid") > 0
    assert machine.result("os.path:basename", "a/b") == "b"
    assert 0 <= machine.result("random:random") < 1
    for call in ("app:system", "random:BPF", "os:GenericAlias", "shutil:os.system", "posix:system"):
        assert machine.call(call, "touch ran").cause == "refused", call
    assert not Path("ran").exists()


@pytest.mark.parametrize("warm", [False, True])
def test_a_stopped_call_does_not_succeed_because_its_child_exits_first(machine, monkeypatch, warm):
    finish = Child.finish

    def finish_late(child, attempt):  # as on a busy host
        child.process.has_exited(wait=True)
        return finish(child, attempt)

    if warm:
        assert machine.result("operator:neg", 1) == -1
    monkeypatch.setattr(Child, "finish", finish_late)
    stopped = attempt({"call": "operator:neg", "args": [1]})
    stopped.stop(HANDED_BACK)
    assert unmeasured(machine.executor.run(stopped, machine=7)) == HANDED_BACK
