"""`sigmaq.local()` is private, and leaves nothing behind."""

import os
import re
import signal
import subprocess
import sys

import psutil
import pytest

import sigmaq
from tests.embedded.test_manual import blocks
from tests.harness.processes import Process, alive, clean_env
from tests.harness.waiting import wait_for

SCRIPT = """
import os, sys, time
import sigmaq, sibling

def cell(): return 1
client = sigmaq.local(only=[2, 1])
pool = client.executor()
first = pool.submit(cell)
def cell(): return 2
print(first.result(), pool.submit(cell).result(), pool.submit(sibling.where).result())
try:
    sigmaq.Client()
except sigmaq.UnreachableError:
    print("private")
stuck = pool.submit(time.sleep, 600)
while not stuck.running():
    time.sleep(0.01)
print("ready", flush=True)
while not os.path.exists("leave"):
    time.sleep(0.01)
"""


@pytest.mark.parametrize(
    "ending",
    [
        signal.SIGKILL,
        pytest.param(signal.SIGINT, marks=pytest.mark.long),
        pytest.param(None, marks=pytest.mark.long),
    ],
)
def test_a_script_leaves_nothing_however_it_ends(tmp_path, ending):
    scripts, scratch = tmp_path / "scripts", tmp_path / "scratch"
    scripts.mkdir()
    scratch.mkdir()
    (scripts / "main.py").write_text(SCRIPT)
    (scripts / "sibling.py").write_text("import os\ndef where(): return os.getcwd()")
    (scripts / "redis.py").write_text("raise SystemExit('the stack imported a file of the user')")
    (tmp_path / "sibling.py").write_text("def where(): return 'not on the path'")
    argv = [sys.executable, scripts / "main.py"]
    script = Process(argv, tmp_path / "log", clean_env(TMPDIR=str(scratch)), tmp_path).start()
    try:
        wait_for(lambda: "ready" in script.output or not script.running, 300)
        assert f"1 2 {tmp_path.resolve()}\nprivate\nready\n" in script.output
        stack = script.descendants()
        script.popen.send_signal(ending) if ending else (tmp_path / "leave").touch()
        script.popen.wait(60)
    finally:
        script.kill()
    wait_for(lambda: not any(alive(each.pid) for each in stack), 60, "the stack to stop")
    assert not any(scratch.iterdir())
    last_words = script.output.partition("ready\n")[2]
    assert ending or re.fullmatch("the local stack stops with 1 unfinished job, .*\n", last_words)


FORKING = """
import os, sys, time
import sigmaq

client = sigmaq.local(only=1)
pool = client.executor()
pool.submit(abs, 1).result()
if not os.fork():
    print(pool.submit(abs, -2).result())
    sys.exit()
os.wait()
print(pool.submit(abs, -3).result())
for _ in range(3):
    pool.submit(time.sleep, 600)
"""


@pytest.mark.long
def test_the_stack_outlasts_a_forked_child_and_counts_the_jobs_that_it_drops(tmp_path):
    argv = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKING]
    options = {"cwd": tmp_path, "env": clean_env(), "capture_output": True, "text": True}
    done = subprocess.run(argv, timeout=300, **options)
    assert done.stdout == "2\n3\n"
    assert re.fullmatch("the local stack stops with 3 unfinished jobs, .*\n", done.stderr)


def test_tasks_follow_a_change_of_folder(pool, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert pool.submit(os.getcwd).result(60) == str(tmp_path.resolve())


@pytest.mark.parametrize("size", [0, "two", [], 1.5])
def test_a_bad_size_starts_nothing(size):
    before = psutil.Process().children()
    with pytest.raises(sigmaq.InputError, match=r"machines|speeds"):
        sigmaq.local(eu=size)
    assert psutil.Process().children() == before


@pytest.mark.long
def test_the_manuals_examples_print_what_they_say(tmp_path):
    code = "".join(blocks("docs/executors.md", "python"))
    options = {"cwd": tmp_path, "env": clean_env(), "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", code], timeout=300, **options)
    assert (done.stdout.splitlines(), done.stderr) == (re.findall("# prints: (.*)", code), "")
