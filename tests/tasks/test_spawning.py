"""A program starts and ends alike with Linux's process descriptors and without them."""

import os
import signal

import psutil
import pytest

from sigmaq_workers.executors.processes import Guardian
from sigmaq_workers.executors.spawning import Process, Program
from tests.tasks.machine import write

ENV = {"PATH": os.defpath}


@pytest.fixture(autouse=True, params=["quick", "portable"])
def way(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.delattr(os, "pidfd_open", raising=False)


def run(*argv, env=ENV, cwd=None, pass_fds=()):
    process = Process(Program(argv, env, cwd, pass_fds))
    process.has_exited(wait=True)
    printed = [os.read(pipe, 4096) for pipe in (process.stdout, process.stderr)]
    process.close_pipes()
    return process.returncode, *printed


def script(path, text):
    write(path, f"#!/bin/sh\n{text}").chmod(0o755)


def test_it_has_its_arguments_folder_and_streams(tmp_path):
    text = 'cat; pwd -P; printf %s "$0" >&2; exit 3'
    expected = 3, os.fsencode(f"{tmp_path.resolve()}\n"), "é b".encode()
    assert run("sh", "-c", text, "é b", cwd=str(tmp_path)) == expected


def test_it_has_just_its_own_environment():
    assert run("env", env={"A": "é=\udcff", "B": ""}) == (0, b"A=\xc3\xa9=\xff\nB=\n", b"")
    with pytest.raises(ValueError, match="null byte"):
        run("env", env={"A": "1\0B=2"})


def test_it_has_only_the_descriptors_that_are_passed():
    passed, other = os.pipe()
    os.set_inheritable(other, True)
    codes = [run("test", "-e", f"/dev/fd/{each}", pass_fds=[passed])[0] for each in (passed, other)]
    os.close(passed)
    os.close(other)
    assert codes == [0, 1]


def test_a_broken_pipe_ends_it_though_python_ignores_that():
    assert run("sh", "-c", "kill -PIPE $$")[0] == -signal.SIGPIPE


def test_its_own_path_is_searched_at_each_start(tmp_path):
    where = {"env": {"PATH": f"{tmp_path}/first:second:"}, "cwd": str(tmp_path)}
    for folder in (".", "second", "first"):
        script(tmp_path / folder / "tool", f"printf {folder}")
        assert run("tool", **where)[1] == folder.encode()
    (tmp_path / "first/tool").chmod(0o644)
    assert run("tool", **where)[1] == b"second"
    assert run("./tool", **where)[1] == b"."


@pytest.mark.parametrize(("name", "cwd"), [("absent", None), ("true", "/absent")])
def test_a_start_that_fails_names_the_cause_and_leaves_nothing(name, cwd):
    run("true")
    this = psutil.Process()
    descriptors, children = this.num_fds(), set(this.children())
    with pytest.raises(FileNotFoundError) as raised:
        run(name, cwd=cwd)
    assert raised.value.filename == (cwd or name)
    assert this.num_fds() <= descriptors
    assert set(this.children()) <= children


def test_a_wait_ends_with_its_time_or_with_the_process():
    process = Process(Program(["sleep", "600"], ENV, None))
    process.wait(0.01)
    assert not process.has_exited()
    assert os.getsid(process.pid) == process.pid
    process.send_signal(signal.SIGTERM)
    process.wait(600)
    assert process.has_exited()
    assert process.returncode == -signal.SIGTERM
    assert process.usage.ru_maxrss > 0
    process.close_pipes()


def test_the_guardian_follows_more_messages_than_its_pipe_holds():
    kept, doomed = (Process(Program(["sleep", "600"], ENV, None)) for _ in range(2))
    keeper = Guardian(f"test-{os.getpid()}", os.environ)
    for _ in range(10_000):
        keeper.tell(kept.pid)
        keeper.tell(-kept.pid)
    keeper.tell(doomed.pid)
    keeper.close()
    kept.send_signal(signal.SIGTERM)
    for process in (kept, doomed):
        process.wait(30)
        process.has_exited()
        process.close_pipes()
    assert [kept.returncode, doomed.returncode] == [-signal.SIGTERM, -signal.SIGKILL]
