"""Commands and callables: what they see, what is kept of them, and what follows a failure."""

import pytest

from tests.harness.deployment import job
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for


def attempts(service, job_id):
    return service.get(f"/v1/jobs/{job_id}/attempts", output=True)["attempts"]


def results(service, job_id):
    return [each["result"] for each in service.get(f"/v1/jobs/{job_id}/results")["results"]]


def run(service, *tasks, state="succeeded", **settings):
    (job_id,) = service.submit(job("my job", eu=list(tasks), **settings))
    service.wait_for_state(job_id, state)
    return job_id


def test_a_command_sees_its_place_its_variables_and_its_folder(service):
    names = ["JOB_ID", "JOB_NAME", "CLUSTER", "TASK_INDEX", "TASK_COUNT", "ATTEMPT", "MACHINE"]
    line = "|".join(f"$SIGMAQ_{name}" for name in names)
    task = {"command": f'echo "{line}|$COLOUR|$PWD"; echo oops >&2', "env": {"COLOUR": "teal"}}
    job_id = run(service, 0.0, task | {"cwd": "/", "count": 2})
    last = attempts(service, job_id)[2]
    assert last["stdout"] == f"{job_id}|my job|eu|2|3|1|{last['machine']}|teal|/\n"
    assert (last["stderr"], last["exit_code"]) == ("oops\n", 0)


def test_an_argument_list_meets_no_shell(service):
    job_id = run(service, {"command": ["echo", "$HOME; *"]})
    assert attempts(service, job_id)[0]["stdout"] == "$HOME; *\n"


def test_callables_take_and_return_json(service):
    arguments = {"args": [1, "é\n", None, 2**62], "kwargs": {"a": {"b": [0.1]}}}
    tasks = [{"call": "chores:echo", **arguments}, {"call": "chores:later", "args": [False]}]
    job_id = run(service, *tasks, {"call": "chores:chatter"})
    assert results(service, job_id) == [arguments, False, None]
    assert [attempts(service, job_id)[2][name] for name in ("stdout", "stderr")] == [
        "to stdout\n",
        "to stderr\n",
    ]


def test_a_result_may_hold_any_text_that_python_can(service):
    assert results(service, run(service, {"call": "chores:odd_text"})) == ["\0\udc80"]


def test_warm_children_are_reused_and_forget_a_tasks_variables(service):
    task = {"call": "chores:identity", "count": 20}
    coloured = results(service, run(service, task | {"env": {"COLOUR": "teal"}}))
    plain = results(service, run(service, task))
    assert len({each["pid"] for each in coloured}) <= 4
    assert len({each["pid"] for each in plain}) <= 4
    assert {each["env"]["COLOUR"] for each in coloured} == {"teal"}
    assert not any("COLOUR" in each["env"] for each in plain)
    assert [each["env"]["SIGMAQ_TASK_INDEX"] for each in plain] == [str(n) for n in range(20)]


@pytest.mark.parametrize(
    ("task", "exit_code", "error"),
    [
        ({"command": "exit 7"}, 7, "exit code 7"),
        ({"command": ["no-such-program"]}, 127, "could not start"),
        ({"command": "true", "cwd": "/no/such/folder"}, 127, "/no/such/folder"),
        ({"command": "sleep 60", "timeout": 0.2}, None, "timed out after 0.2 s"),
        ({"duration": 60, "timeout": 0.2}, None, "timed out after 0.2 s"),
        ({"call": "chores:hold_the_gil", "args": [60], "timeout": 0.5}, None, "timed out"),
        ({"call": "chores:fail", "args": ["bad shard"]}, 1, "ValueError: bad shard"),
        ({"call": "chores:missing"}, 1, "has no attribute 'missing'"),
        ({"call": "chores:unserialisable"}, 1, "result['rows'][0] is of type object"),
        ({"call": "chores:echo", "args": ["x" * 2**20]}, 1, "the limit is 1,048,576"),
        ({"call": "chores:crash"}, -11, "signal 11"),
    ],
)
def test_a_failure_names_its_cause(service, task, exit_code, error):
    job_id = run(service, task, state="failed")
    (attempt,) = attempts(service, job_id)
    assert (attempt["state"], attempt["exit_code"]) == ("failed", exit_code)
    assert error in attempt["error"]
    assert service.get(f"/v1/jobs/{job_id}")["error"] == f"task 0 on eu: {attempt['error']}"


def test_retries_back_off(service):
    job_id = run(service, {"command": "[ $SIGMAQ_ATTEMPT = 3 ]", "retries": 2})
    first, second, third = service.sql(
        "SELECT a.* FROM attempts a JOIN subjobs s ON s.id = a.subjob_id "
        f"WHERE s.job_id = {job_id} ORDER BY number"
    )
    assert [first.state, second.state, third.state] == ["failed", "failed", "succeeded"]
    assert second.started_at - first.finished_at >= 1
    assert third.started_at - second.finished_at >= 2


def test_other_tasks_go_on_after_a_failure_and_a_retry_runs_only_what_failed(service):
    flag = service.folder / "fixed"
    failing = {"command": f"echo $SIGMAQ_TASK_INDEX/$SIGMAQ_TASK_COUNT; [ -e {flag} ]"}
    good = {"call": "chores:later", "args": ["kept"]}
    failed = run(service, good, failing, 0.3, state="failed")
    assert service.attempts(failed) == ["succeeded", "failed", "succeeded"]
    batch = service.get(f"/v1/batches/{service.get(f'/v1/jobs/{failed}')['batch_id']}")
    assert (batch["done"], batch["jobs_failed"], batch["objective"]) == (True, 1, None)

    flag.touch()
    retry = service.post(f"/v1/jobs/{failed}/retry")["jobs"][0]["id"]
    service.wait_for_state(retry, "succeeded")
    assert [(each["task"], each["stdout"]) for each in attempts(service, retry)] == [(1, "1/3\n")]
    assert results(service, retry) == ["kept", None, None]
    assert service.state(failed) == "failed"
    assert service.coordinator.http.post(f"/v1/jobs/{failed}/retry").status_code == 409


def test_fail_fast_stops_the_other_tasks(service):
    failing = {"command": "sleep 0.5; exit 1"}
    (job_id,) = service.submit(job(eu=[failing], us=[gated("never", 5)], fail_fast=True))
    service.wait_until_settled()
    assert service.state(job_id) == "failed"
    assert service.attempts(job_id) == ["failed", "cancelled", "cancelled"]


def test_output_shows_while_a_task_runs(service):
    (job_id,) = service.submit(job(eu=[{"command": "echo so far; sleep 60"}]))
    wait_for(lambda: [each["stdout"] for each in attempts(service, job_id)] == ["so far\n"])
    service.post(f"/v1/jobs/{job_id}/cancel")
    service.wait_until_settled()
    assert [(a["state"], a["stdout"]) for a in attempts(service, job_id)] == [
        ("cancelled", "so far\n")
    ]


@pytest.mark.long
def test_users_modules_may_have_our_folders_names_and_may_be_edited(deployment):
    for name in ("db", "workers", "cli", "coordinator", "runner"):
        (deployment.folder / f"{name}.py").write_text(f"def name():\n    return {name!r}\n")
    deployment.start().start_worker("eu", 1, "--allow-module", "db,workers,cli,coordinator,runner")
    names = ["db", "workers", "cli", "coordinator", "runner"]
    assert results(deployment, run(deployment, *({"call": f"{n}:name"} for n in names))) == names
    (deployment.folder / "db.py").write_text("def name():\n    return 'edited since'\n")
    assert results(deployment, run(deployment, {"call": "db:name"})) == ["edited since"]
