"""A program for the released client. It calls every method, on what test_upgrade.py leaves."""

import pytest

import sigmaq


def use(client):
    ids = {job.name: job.id for job in client.jobs(limit=None)}
    assert [each.result for each in client.results(ids["finished"])] == ["kept", None]
    assert [each.stdout for each in client.logs(ids["finished"], task=1)] == ["printed\n"]
    with pytest.raises(sigmaq.JobFailedError, match="exit code 3"):
        client.wait(ids["failed"])
    with pytest.raises(sigmaq.ConflictError):
        client.cancel(ids["finished"])
    with pytest.raises(sigmaq.NotFoundError):
        client.status(10**6)
    assert {each.name: each.machines_online for each in client.clusters()} == {"eu": 2, "us": 2}

    subjob = sigmaq.Subjob(cluster="eu", tasks=[sigmaq.Task(call="chores:later", args=[7])])
    later = sigmaq.Job(name="later", release="1h", subjobs=[subjob])
    assert client.preview(later).predicted_seconds["later"] >= 3600
    waiting = client.submit(later)
    assert client.reweight(waiting, 4).weight == 4
    assert [site.cluster for site in client.explain(waiting).sites] == ["eu"]
    assert client.cancel(waiting).state == "cancelled"

    (retried,) = client.wait(client.retry(ids["cancelled in the queue"]), timeout=60)
    assert (retried.retry_of, retried.tasks_done) == (ids["cancelled in the queue"], 1)
    new = client.submit(sigmaq.Job(name="new", subjobs=[subjob]))
    client.wait(new, timeout=60)
    assert [each.result for each in client.results(new)] == [7]


with sigmaq.Client() as connected:
    use(connected)
