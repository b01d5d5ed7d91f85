"""The jobs that `sigmaq submit` makes of its flags, as they reach the coordinator."""

import gzip
import json

import pytest
from typer.testing import CliRunner

from sigmaq.errors import InputError
from sigmaq.formats import parse_json_workload
from sigmaq_cli.main import app
from sigmaq_cli.remote import command_job, submitting
from sigmaq_cli.remote.spreading import Spread, read_items


@pytest.fixture
def submit(monkeypatch, tmp_path, closed_url):
    """Gives the one subjob that would be sent."""
    sent = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(submitting, "send", lambda api, body, *_: sent.append(body))

    def run(line, **options):
        words = ["submit", "--url", closed_url, *line.split()]
        CliRunner().invoke(app, words, catch_exceptions=False, **options)
        (job,) = parse_json_workload(json.dumps(sent.pop()).encode()).jobs
        (subjob,) = job.subjobs
        return subjob

    return run


def test_flags_say_where_how_many_and_how_wide(submit):
    bare = submit("-- hostname")
    assert (bare.sites, bare.task_count, bare.tasks[0].command) == (None, 1, "hostname")
    wide = submit("--count 3 --any-of eu,us --any-of asia --cpus 2 --memory 1.5G --gpus 1 true")
    assert (wide.sites, wide.task_count) == (("eu", "us", "asia"), 3)
    (task,) = wide.tasks
    assert (task.cpus, task.memory, task.gpus) == (2, 1536, 1)
    assert submit("--on eu=2 --cpus 4 -- true").tasks[0].cpus == 4
    lines = submit("--each-line - --env A=1 -- wc $SIGMAQ_ITEM", input="a b\n$(c)\n")
    assert [task.env for task in lines.tasks] == [
        {"A": "1", "SIGMAQ_ITEM": item} for item in ("a b", "$(c)")
    ]
    assert lines.tasks[0].command == 'exec wc "$SIGMAQ_ITEM"'


def test_a_workload_after_two_dashes_is_still_a_workload(submit, tmp_path):
    workload = json.dumps({"jobs": [{"name": "a", "subjobs": [{"cluster": "eu", "tasks": [1]}]}]})
    for name, mode in (("-odd", 0o644), ("jobs.json", 0o755), ("run.sh", 0o755)):
        (tmp_path / name).write_text(workload)
        (tmp_path / name).chmod(mode)
    assert submit("-- -odd").cluster == submit("-- jobs.json").cluster == "eu"
    assert submit("-- -", input=workload).cluster == "eu"
    assert submit("-- ./run.sh").tasks[0].command == "./run.sh"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("--count 2 --each-line x -- true", "keep one"),
        ("--on eu --count 2 -- true", "--any-of eu,us"),
        ("--any-of eu,,us -- true", "must name clusters"),
        ("--memory lots -- true", "512M or 8G"),
        ("--count 2", "needs a command"),
        ("--cpus 2 jobs.yaml", "--cpus is not for a FILE"),
        ("--each-line nowhere -- true", "nowhere: cannot be read"),
        ("echo hello", "put -- before it"),
    ],
)
def test_a_mistake_is_named(submit, line, said):
    with pytest.raises(InputError, match=said):
        submit(line)


@pytest.mark.parametrize(
    "content",
    [
        "é 1\n two\n".encode(),
        "\ufeffé 1\r\n\r\n \t\r\n two".encode(),
        "é 1\r\n two\r\n".encode("utf-16"),
        gzip.compress("\né 1\r two\r".encode(), mtime=0),
    ],
)
def test_untidy_files_give_the_same_items(tmp_path, content):
    (tmp_path / "items").write_bytes(content)
    assert read_items(str(tmp_path / "items")) == ["é 1", " two"]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"\n \n", "no lines"),
        (b"a\ncaf\xe9\n", "line 2: byte 0xe9"),
        (b"a\n" * 1000 + b"\0", "line 1001 holds a NUL"),
        (b"a\n" + b"b" * 100_001, "line 2 has 100,001 characters"),
    ],
    ids=["blank", "latin", "nul", "long"],
)
def test_a_file_that_cannot_be_items_is_refused_by_line(tmp_path, content, said):
    (tmp_path / "items").write_bytes(content)
    with pytest.raises(InputError, match=said):
        read_items(str(tmp_path / "items"))


def test_what_a_task_books_is_filled_in_like_its_other_variables(submit):
    words = "tool $OMP_NUM_THREADS ${CUDA_VISIBLE_DEVICES}"
    assert submit(f"-- {words}").tasks[0].command == words.split()
    booked = submit(f"--cpus 2 --gpus 1 -- {words}").tasks[0].command
    assert booked == 'exec tool "$OMP_NUM_THREADS" "${CUDA_VISIBLE_DEVICES}"'


def test_a_script_that_is_taken_for_a_workload_is_told_how_to_run(submit, tmp_path):
    (tmp_path / "run.sh").write_text("echo ran\n")
    with pytest.raises(InputError, match=r"(?s)run\.sh.*make it executable"):
        submit("-- run.sh")
    with pytest.raises(InputError, match=r"(?s)absent\.sh.*no such file.*To run a script"):
        submit("absent.sh")


def test_the_placeholder_of_xargs_draws_a_warning(capsys):
    spread = Spread([], [], None, __file__)
    command_job.workload(["echo", "{}"], spread, {}, {})
    assert "write '$SIGMAQ_ITEM'" in capsys.readouterr().err
