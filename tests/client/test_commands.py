"""The commands that talk to a coordinator, run as a user runs them."""

import json
import os
import pty
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from sigmaq import InputError
from sigmaq.client.api import Api
from sigmaq_cli.remote.selectors import select
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import SIGMAQ, clean_env
from tests.harness.waiting import wait_for

HOSTILE = "[red]\x1b]0;title\x07\u202e"


@contextmanager
def started(service, *arguments, **streams):
    env = clean_env(SIGMAQ_URL=service.coordinator.url, SIGMAQ_TOKEN=TOKEN, TERM="xterm")
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    with subprocess.Popen(
        [*SIGMAQ, *map(str, arguments)], env=env, text=True, **streams
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_command_runs_at_two_clusters_with_its_options(service, ask, tmp_path):
    options = "--on eu=2 --on us --name mine --weight 3 --due 1m --release 0.1 --fail-fast --wait"
    place = "--env", "A=x=1", "--env", "B", "--cwd", tmp_path
    script = "echo $SIGMAQ_TASK_INDEX $A $B $(pwd); echo grumble >&2"
    batch = ask(f"submit {options}", *place, "--", script, env={"B": "copied"})
    (done,) = batch["jobs"]
    assert (batch["done"], batch["objective"]) == (True, 180)
    settings = [done[key] for key in ("name", "state", "release", "fail_fast", "tasks_done")]
    assert settings == ["mine", "succeeded", 0.1, True, 3]
    logs = service.cli("logs")
    assert logs.stdout.splitlines() == [
        f"{cluster}/{task}: {task} x=1 copied {tmp_path}"
        for cluster, task in [("eu", 0), ("eu", 1), ("us", 0)]
    ]
    assert logs.stderr.count("grumble") == 3
    one = service.cli("logs", "--cluster", "eu", "--task", 1, "--raw")
    assert one.stdout == f"1 x=1 copied {tmp_path}\n"


@pytest.mark.parametrize(
    ("words", "printed"),
    [
        (["printf", "<%s>", "a b", "$HOME", "*", ""], "<a b><$HOME><*><>"),
        (
            ["printf", "<%s>", "p-${SIGMAQ_TASK_INDEX}x", "it's $SIGMAQ_JOB_NAME; $HOME", ""],
            "<p-0x><it's $(echo no); $HOME><>",
        ),
        (["sh", "-c", 'printf %s "$SIGMAQ_JOB_NAME"'], "$(echo no)"),
    ],
)
def test_arguments_stay_as_they_are_but_for_the_tasks_variables(ask, client, words, printed):
    batch = ask("submit --on eu --wait", "--name", "$(echo no)", "--", *words)
    assert [each.stdout for each in client.logs(batch["jobs"][0]["id"])] == [printed]


def test_a_file_is_previewed_submitted_once_and_read_back(service, ask):
    workload = json.dumps({"jobs": [job("a", eu=[{"call": "chores:later", "args": [[1]]}])]})
    before = ask("jobs --limit 1")["total"]
    assert ask("submit - --dry-run", input=workload)["jobs"][0]["name"] == "a"
    first = ask("submit - --idempotency-key k", input=workload)
    again = service.cli("submit", "-", "--idempotency-key", "k", "--wait", input=workload)
    assert f"job {first['jobs'][0]['id']} succeeded" in again.stdout
    assert ask("jobs --limit 1")["total"] == before + 1
    assert service.cli("results").stdout == "eu/0: [1]\n"


def test_a_failure_exits_1_and_can_be_retried(service, ask):
    script = "echo last words >&2; [ $SIGMAQ_TASK_INDEX = 0 ] || sleep 600"
    options = "--on", "eu=2", "--task-timeout", "0.5", "--retries", 1, "--wait"
    failed = service.cli("submit", *options, "--", script)
    assert failed.returncode == 1
    assert "eu/1: last words" in failed.stderr
    attempts = ask("logs --failed")["attempts"]
    assert [(each["task"], each["attempt"]) for each in attempts] == [(1, 1), (1, 2)]
    (again,) = ask("retry last")["jobs"]
    assert (again["retry_of"], again["tasks_total"]) == (attempts[0]["job_id"], 1)
    assert ask("wait", code=1)["jobs"][0]["state"] == "failed"


@pytest.mark.long
def test_a_drained_cluster_is_named_until_it_is_resumed(service, ask):
    assert ask("drain us")["draining"]
    try:
        wait_for(lambda: service.value("SELECT count(*) FROM notices") == 0)
        waited = service.cli("submit", "--json", "--on", "us", "--wait", "--timeout", 0.2, "true")
        assert waited.returncode == 4
        assert json.loads(waited.stdout)["done"] is False
        assert "sigmaq resume us" in waited.stderr
        for command in ("explain", "status", "clusters"):
            assert "drained" in service.cli(command).stdout
    finally:
        assert not ask("resume us")["draining"]
    assert ask("wait last")["jobs"][0]["state"] == "succeeded"


def test_selectors(service, client):
    later = [job(name, eu=[1], release=600) for name in "bcd"]
    batch = client.submit([job("a", eu=[0]), *later])
    a, b, c, d = batch.jobs.values()
    client.wait(a)
    secret = service.post("/v1/tokens", {"name": "colleague", "role": "submit"})["token"]
    api, colleague = Api(client.url, TOKEN), Api(client.url, secret)
    with pytest.raises(InputError, match="submitted none"):
        select(colleague, None)
    colleague.post("/v1/batches", {"jobs": later[:1]})
    selected = {
        "last": [d],
        f"{c},{a},{c}": [a, c],
        f"{b}-{c} last": [b, c, d],
        f"{d}-999999999999": [d, d + 1],
        "batch:last": [a, b, c, d],
        f"batch:{batch.id + 1}": [d + 1],
        "unfinished": [b, c, d, d + 1],
        "running": [],
    }
    assert {text: [each["id"] for each in select(api, [text])] for text in selected} == selected
    assert select(api, None) == select(api, ["batch:last"])
    for text in ("", "0", "7-3", "1.5", "²", "report", "9" * 30, "99999999", "batch:99999999"):
        with pytest.raises(InputError):
            select(api, [text])


def test_ranges_pass_over_ended_jobs_and_named_ones_are_refused(service, client, ask):
    a, b, c = service.submit(job("a", eu=[0]), *(job(n, eu=[1], release=600) for n in "bc"))
    client.wait(a)
    assert [each["weight"] for each in ask(f"reweight {a}-{c} 4")["jobs"]] == [4, 4]
    answer = ask(f"cancel {a},{b}", code=2)
    assert [[each["id"] for each in answer[key]] for key in ("refused", "jobs")] == [[a], [b]]
    assert [each["id"] for each in ask(f"cancel {a}-{c}")["jobs"]] == [c]
    assert service.cli("wait", f"{a}-{c}").stdout == "3 jobs ended, 1 succeeded, 2 cancelled\n"


def test_follow_prints_each_line_once_while_the_task_runs(service):
    script = "printf 'one\\ntw'; until [ -e go-on ]; do sleep 0.05; done; printf 'o\\nend'; exit 3"
    (id,) = service.submit(job(us=[{"command": "echo zero"}, {"command": script}]))
    with started(service, "logs", id, "--follow") as following:
        early = []
        while "us/1: one\n" not in early:
            early.append(following.stdout.readline())
            assert early[-1]
        (service.folder / "go-on").touch()
        lines = "".join([*early, following.stdout.read()]).splitlines()
        assert following.wait() == 1
    assert sorted(lines) == ["us/0: zero", "us/1: end", "us/1: one", "us/1: two"]


def test_users_text_cannot_drive_the_terminal(service, client):
    task = {"call": "chores:fail", "args": [HOSTILE]}
    (id,) = service.submit(job("[/red]\u202e日本", eu=[task]))
    client.wait(id, check=False)
    for command in ("jobs", "status", "explain", "logs", "wait"):
        done = service.cli(command, env={"PYTHONIOENCODING": "ascii"} if command == "jobs" else {})
        printed = done.stdout + done.stderr
        assert "red]" in printed
        assert not set(printed) & set("\x1b\x07\u202e")


def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_the_job_running(service):
    (id,) = service.submit(job(eu=[0, 600]))
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    drawn = bytearray()

    def shows(text):
        with suppress(OSError):
            drawn.extend(os.read(screen, 65536))
        return text in drawn

    with started(service, "wait", id, stderr=terminal) as waiting:
        wait_for(lambda: shows(b"1/2 tasks, ends in"))
        waiting.send_signal(signal.SIGINT)
        wait_for(lambda: shows(f"sigmaq cancel {id}".encode()))
        assert waiting.wait() == 130
    os.close(screen)
    os.close(terminal)
    assert service.state(id) == "running"


def test_a_closed_pipe_ends_a_command_quietly(service):
    with started(service, "clusters") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


def test_tokens_are_created_used_and_revoked(service, ask):
    name = "../ci?x"
    env = {"SIGMAQ_TOKEN": service.cli("token", "create", name, "--role", "read").stdout}
    assert (name, "read") in [(t["name"], t["role"]) for t in ask("token list")["tokens"]]
    refused = service.cli("drain", "eu", env=env)
    assert (refused.returncode, "needs the admin role" in refused.stderr) == (2, True)
    ask("token revoke", name)
    assert "revoked" in service.cli("jobs", env=env).stderr


def test_prune_deletes_only_when_told(service, client, ask):
    client.wait(service.submit(job(eu=[0])))
    service.wait_until_settled()
    stored = service.value("SELECT count(*) FROM job_status")
    assert ask("prune --older-than 1d")["jobs"] == 0
    assert ask("prune --older-than 0 --dry-run")["jobs"] == stored
    assert ask("prune --older-than 0")["jobs"] == stored
    assert ask("jobs") == {"jobs": [], "total": 0}


@pytest.mark.parametrize(
    ("line", "way_out"),
    [
        ("submit --on euu=2 -- true", 'did you mean "eu"'),
        ("submit --on eu=1,us=2 -- true", "--on eu=10 --on us=4"),
        ("submit --on eu --on eu -- true", "give it once"),
        ("submit --on eu=2", "needs a command"),
        ("submit --on eu --weight nan -- true", "finite"),
        ("submit --on eu --timeout 5 -- true", "--task-timeout"),
        ("submit true", "put -- before it"),
        ("submit jobs.yaml --weight 2", "--weight is not for a FILE"),
        ("jobs --cluster euu", 'did you mean "eu"'),
        ("jobs --state runing", 'did you mean "running"'),
        ("drain euu", 'did you mean "eu"'),
    ],
)
def test_a_mistake_exits_2_and_says_what_to_do(service, line, way_out):
    done = service.cli(*line.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert way_out in done.stderr


def test_no_coordinator_exits_3(service, closed_url):
    for url in ("", closed_url):
        done = service.cli("wait", 1, env={"SIGMAQ_URL": url})
        assert (done.returncode, "sigmaq up" in done.stderr) == (3, True)


def test_client_commands_load_nothing_heavy(service):
    done = service.cli(
        "submit", "--on", "eu", "--wait", "true", env={"PYTHONPROFILEIMPORTTIME": "1"}
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "httpx" in loaded
    assert not loaded & {"numpy", "sqlalchemy", "celery", "yaml", "rich", "sigmaq.model"}
