"""Movable and wide tasks from the command line, on the shared deployment: eu=2 and us=1."""

import pytest

from sigmaq import Job, Subjob, Task
from tests.harness.waiting import wait_for


def test_each_line_runs_once_wherever_there_is_room(service, ask, client):
    items = ["a b", "$(echo no)", "é'\"", "*"]
    words = ["printf", "%s", "$SIGMAQ_ITEM"]
    batch = ask("submit --each-line - --wait", "--", *words, input="\r\n\r\n".join(items))
    (id,) = (job["id"] for job in batch["jobs"])
    assert [attempt.stdout for attempt in client.logs(id)] == items
    (subjob,) = service.get(f"/v1/jobs/{id}")["subjobs"]
    assert (subjob["any_of"], sum(subjob["ran_at"].values())) == ("all", 4)
    metrics = service.coordinator.http.get("/metrics").text
    assert any(
        f'sigmaq_movable_attempts_total{{cluster="{at}"' in metrics for at in subjob["ran_at"]
    )


def test_tasks_of_one_index_at_one_cluster_are_told_apart(service, client):
    subjobs = [
        Subjob(any_of=["eu", "us"], tasks=[Task(command="echo wide", cpus=2)]),
        Subjob(cluster="eu", tasks=[Task(command="echo pinned")]),
    ]
    (job,) = client.wait(client.submit(Job(name="both", subjobs=subjobs)), timeout=60)
    assert service.cli("logs", job.id).stdout == "eu/0: wide\neu/1.0: pinned\n"
    assert [each.stdout for each in client.logs(job, cluster="eu", subjob=1)] == ["pinned\n"]
    assert [(each.subjob, each.cluster) for each in client.results(job)] == [(0, "eu"), (1, "eu")]


def test_a_task_that_fits_no_worker_waits_with_a_warning(service, client):
    done = service.cli("submit", "--gpus", 1, "--", "true")
    assert done.returncode == 0
    assert "warning: a task needs 1 CPU and 1 GPU, and no worker" in done.stderr
    (job,) = client.jobs(limit=1)
    (standing,) = client.explain(job).sites
    assert (job.state, standing.reason, standing.any_of) == ("queued", "too_large", "all")
    large = Job(name="large", subjobs=[Subjob(cluster="eu", tasks=[Task(duration=1, cpus=3)])])
    assert "has 2 machines" in client.preview(large).warnings[0]


@pytest.mark.long
def test_a_promise_is_explained_and_drawn(service, client):
    def submit(name, duration, cpus, weight):
        subjob = Subjob(cluster="eu", tasks=[Task(duration=duration, cpus=cpus)])
        return client.submit(Job(name=name, weight=weight, subjobs=[subjob])).jobs[name]

    def reason(job):
        return client.explain(job).sites[0].reason

    service.wait_for_state(submit("holder", 600, 1, 1), "running")
    wide = submit("wide", 60, 2, 1000)
    wait_for(lambda: client.explain(wide).sites[0].position)
    long = submit("long", 6000, 1, 1)
    wait_for(lambda: (reason(wide), reason(long)) == ("no_room", "promised"))
    spans = {span["job_id"]: span for span in service.get("/v1/timeline")["spans"]}
    assert (spans[wide]["state"], sorted(spans[wide]["machines"])) == ("planned", [0, 1])
