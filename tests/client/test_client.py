"""`sigmaq.Client` against a real service."""

import json
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest

import sigmaq
from sigmaq import Job, Workload
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import clean_env
from tests.harness.waiting import wait_for


def count_jobs(service, name):
    return service.value("SELECT count(*) FROM job_status WHERE name = :name", name=name)


def test_every_form_of_work_is_accepted(client, tmp_path):
    a, b = job("a", eu=[0.0]), job("b", us=[0.0], due=timedelta(minutes=1))
    file = tmp_path / "jobs.csv"
    file.write_text("job,cluster,duration\na,eu,0\nb,us,0\n")
    workload = Workload(jobs=[a, b])
    for one in (a, Job(**a)):
        assert list(client.submit(one).jobs) == ["a"]
    for both in ([a, Job(**b)], iter([a, b]), {"jobs": [a, b]}, workload, file, str(file)):
        batch = client.submit(both)
        assert [(each.name, each.state) for each in client.wait(batch)] == [
            ("a", "succeeded"),
            ("b", "succeeded"),
        ]


def test_results_and_logs_come_whole_across_pages(client):
    echo = {"call": "chores:echo", "args": [7], "count": 1001}
    batch = client.submit(job(eu=[echo], us=[{"call": "chores:chatter"}]))
    (status,) = client.wait(batch)
    assert status.tasks_done == 1002
    assert status.submitted_at <= status.started_at <= status.finished_at
    results = client.results(status)
    assert [(each.cluster, each.task) for each in results[:-1]] == [("eu", n) for n in range(1001)]
    assert results[1000].result == {"args": [7], "kwargs": {}}
    assert len(list(client.logs(batch))) == 1002
    (attempt,) = client.logs(status.id, cluster="us")
    assert (attempt.stdout, attempt.stderr) == ("to stdout\n", "to stderr\n")


def test_a_failure_raises_and_a_retry_runs_only_what_failed(client, tmp_path):
    command = f"test $SIGMAQ_TASK_INDEX != 1 -o -e {tmp_path}/fixed"
    batch = client.submit(job("flaky", eu=[{"command": command, "count": 3}]))
    with pytest.raises(sigmaq.JobFailedError, match=r"flaky.*task 1 on eu") as raised:
        client.wait(batch)
    assert pickle.loads(pickle.dumps(raised.value)).jobs == client.wait(batch, check=False)
    (tmp_path / "fixed").touch()
    (again,) = client.wait(client.retry(batch))
    assert (again.retry_of, again.tasks_total) == (batch.jobs["flaky"], 1)
    assert [each.task for each in client.results(again)] == [0, 1, 2]


def test_a_running_job_can_be_retried_right_after_it_is_cancelled(client):
    batch = client.submit(job(eu=[{"command": "sleep 600"}]))
    wait_for(lambda: client.status(batch).state == "running")
    assert client.cancel(batch).state == "cancelled"
    assert client.status(client.retry(batch)).retry_of == batch.jobs["job"]


def test_previews_explanations_and_weights_agree(client, service):
    client.submit(job("blocker", us=[600.0]))
    wait_for(lambda: {c.name: c.machines_busy for c in client.clusters()}["us"])
    batch = client.submit([job("heavy", us=[100.0], weight=2), job("light", us=[100.0])])
    light = batch.jobs["light"]
    wait_for(lambda: client.explain(light).sites[0].position == 2)
    assert client.explain(light).bottleneck == "us"
    assert client.reweight(light, 5).weight == 5
    wait_for(lambda: client.explain(light).sites[0].position == 1)

    preview = client.preview(job("urgent", us=[10.0], weight=100))
    assert preview.delays == pytest.approx(dict.fromkeys(batch.jobs.values(), 10), abs=0.1)
    assert preview.weighted_delay == pytest.approx(70, abs=1)
    assert 550 < preview.predicted_seconds["urgent"] < 611
    assert count_jobs(service, "urgent") == 0
    assert [each.name for each in client.jobs(state="queued")] == ["light", "heavy"]


def test_a_timeout_says_what_is_in_the_way(client, caplog):
    batch = client.submit({"clusters": [{"name": "moon", "machines": 1}], "jobs": [job(moon=[1])]})
    with pytest.raises(TimeoutError, match="moon: the cluster has no workers"):
        client.wait(batch, timeout=0.2)
    assert caplog.text.count("no workers") == 1
    assert client.status(batch).state == "queued"


def test_mistakes_raise_their_own_errors(client):
    pair = client.submit([job("a", eu=[0]), job("b", eu=[0])])
    client.wait(pair)
    mistakes = [
        (lambda: client.submit(job(euu=[1])), sigmaq.InputError, 'did you mean "eu"'),
        (lambda: client.submit(3), sigmaq.InputError, "must be jobs"),
        (lambda: client.submit(job(eu=[1]), idempotency_key="é"), sigmaq.InputError, "ASCII"),
        (lambda: client.status(10**9), sigmaq.NotFoundError, "no job 1000000000"),
        (lambda: client.wait([pair, 10**9]), sigmaq.NotFoundError, "no job 1000000000"),
        (lambda: client.wait("last"), sigmaq.InputError, "must be an id"),
        (lambda: client.wait(pair, timeout=float("nan")), sigmaq.InputError, "timeout"),
        (lambda: client.results(pair), sigmaq.InputError, "one job"),
        (lambda: client.cancel(pair.jobs["a"]), sigmaq.ConflictError, "has ended"),
        (lambda: sigmaq.Client(client.url).jobs(), sigmaq.AccessError, "needs a token"),
        (lambda: sigmaq.Client(client.url, "x").jobs(), sigmaq.AccessError, "SIGMAQ_TOKEN"),
    ]
    for mistake, kind, words in mistakes:
        with pytest.raises(kind, match=words):
            mistake()


def test_a_lost_answer_does_not_submit_twice(service, relay):
    losses = [None, (502, b"Bad Gateway")]
    client = relay(lambda _, sent: losses.pop() if losses else (sent.status_code, sent.content))
    batch = client.submit(job("once", eu=[0]))
    assert not losses
    assert count_jobs(service, "once") == 1
    assert service.state(batch.jobs["once"])


def test_an_unknown_outcome_gives_the_key_that_makes_a_repeat_safe(service, client, relay):
    work = job("unsure", eu=[0])
    with pytest.raises(sigmaq.UnreachableError) as raised:
        relay(lambda *_: None, retry_for=0).submit(work)
    key = re.search(r"idempotency key (\w+)", str(raised.value))[1]
    client.submit(work, idempotency_key=key)
    assert count_jobs(service, "unsure") == 1
    with pytest.raises(sigmaq.ConflictError):
        client.submit(job("other", eu=[0]), idempotency_key=key)


def test_fields_of_a_later_release_are_ignored(relay):
    def enlarge(_, response):
        document = json.loads(response.content, object_hook=lambda row: row | {"later_at": [1]})
        return response.status_code, json.dumps(document).encode()

    client = relay(enlarge)
    batch = client.submit(job(eu=[0]))
    assert client.wait(batch) == [client.status(batch)] == [client.explain(batch).job]
    assert [each.state for each in client.logs(batch)] == ["succeeded"]
    assert client.results(batch) == [sigmaq.TaskResult(cluster="eu", task=0, result=None)]
    assert list(client.preview(job(eu=[1])).predicted_seconds) == ["job"]
    assert "eu" in [each.name for each in client.clusters()]


def test_waiting_for_many_jobs_takes_one_request_a_poll(client, relay):
    asked = []

    def count(request, response):
        asked.append(request.path)
        return response.status_code, response.content

    batch = client.submit([job(str(n), eu=[0]) for n in range(1200)])
    ids = list(batch.jobs.values())
    assert [each.id for each in relay(count).wait(batch)] == ids
    assert {path.partition("&")[0] for path in asked[:-2]} == {
        f"/v1/progress?ids={ids[0]}-{ids[-1]}"
    }
    assert [each.id for each in client.wait(ids[::-2])] == ids[::-2]
    assert len(client.jobs(batch=batch.id, limit=None)) == 1200
    assert [each.id for each in client.jobs(limit=1100)] == ids[:99:-1]


def test_waiting_rides_out_a_restart(client, service, caplog):
    batch = client.submit(job(eu=[{"command": "until [ -e restarted ]; do sleep 0.05; done"}]))
    service.coordinator.kill()
    with ThreadPoolExecutor() as pool:
        waited = pool.submit(client.wait, batch, timeout=100)
        try:
            wait_for(lambda: "does not answer" in caplog.text)
        finally:
            service.coordinator.start().wait_until_ready()
            (service.folder / "restarted").touch()
        assert waited.result()[0].state == "succeeded"


@pytest.mark.long
def test_the_examples_in_the_manual_run(service, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/python.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert len(examples[0].splitlines()) <= 10
    (tmp_path / "jobs.yaml").write_text(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    worker = service.start_worker("lab", 2, "--allow-module", "statistics")
    env = clean_env(SIGMAQ_URL=service.coordinator.url, SIGMAQ_TOKEN=TOKEN)
    script = [sys.executable, "-c", "\n".join(examples)]
    done = subprocess.run(script, env=env, cwd=tmp_path, capture_output=True, text=True)
    worker.terminate()
    assert done.returncode == 0, done.stderr
    promised = re.findall(r"# prints: (.*)", manual)
    assert len(promised) > 4
    assert [line for line in promised if line not in done.stdout.splitlines()] == []
