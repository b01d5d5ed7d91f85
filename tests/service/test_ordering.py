"""The live service follows the plan, and a new plan takes effect at once."""

import random

import pytest

import sigmaq
from tests.harness.deployment import job
from tests.harness.tasks import gated, lines
from tests.harness.waiting import wait_for


def started(deployment, cluster):
    query = "SELECT job FROM task_runs WHERE cluster = :cluster ORDER BY started_at"
    return [name for (name,) in deployment.sql(query, cluster=cluster)]


def wait_until_first(deployment, name, *clusters):
    orders = lambda: deployment.get("/v1/plan")["orders"]  # noqa: E731
    wait_for(lambda: all(orders().get(cluster, [])[:1] == [name] for cluster in clusters))


@pytest.mark.parametrize("algorithm", ["auto", "cc-tspt", "cc-lp"])
def test_a_heavy_job_behind_a_backlog_takes_the_next_free_machine(deployment, algorithm):
    deployment.start("--algorithm", algorithm, eu=1, us=1)
    deployment.submit(job("backlog", eu=[gated(count=1000)], us=[gated(count=1000)]))
    wait_for(lambda: len(lines(deployment.folder)) == 2)
    (urgent,) = deployment.submit(job("urgent", eu=[0.01], us=[0.01], weight=100))
    wait_until_first(deployment, "urgent", "eu", "us")
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(urgent, "succeeded")
    assert started(deployment, "eu")[:2] == started(deployment, "us")[:2] == ["backlog", "urgent"]


def test_workers_place_tasks_as_the_plan_does(deployment):
    """Across two processes and three speeds. No two choices are closer than 0.2 s."""
    workload = {
        "clusters": [{"name": "eu", "speeds": [1, 4, 2]}],
        "jobs": [job("a", eu=[0.8, 6.0, 2.4], weight=9), job("b", eu=[3.2, 0.6, 4.8])],
    }
    deployment.start("--algorithm", "cc-tspt", eu=[1, 4]).start_worker("eu", [2])
    deployment.post("/v1/batches", workload)
    deployment.wait_until_settled()
    planned = sigmaq.plan(workload, "cc-tspt")
    ran = deployment.get("/v1/batches/1/placements")["placements"]
    assert {(each["job"], each["task"]): each["machine"] for each in ran} == {
        (each.job, each.task): each.machine for each in planned.placements
    }
    assert deployment.get("/v1/batches/1")["predicted"] == pytest.approx(planned.objective, 1e-4)


def test_a_slow_machine_takes_over_when_a_faster_one_is_overdue(deployment):
    deployment.start("--algorithm", "fifo", eu=[100, 1])
    deployment.submit(job("late", eu=[gated(duration=50)]))
    wait_for(lambda: lines(deployment.folder))
    (job_id,) = deployment.submit(job("next", eu=[1.0]))
    deployment.wait_for_state(job_id, "succeeded")
    runs = deployment.sql("SELECT machine, started_at FROM attempts ORDER BY started_at")
    assert [run.machine for run in runs] == [0, 1]
    assert runs[1].started_at - runs[0].started_at >= 0.5


@pytest.mark.usefixtures("database_url")
def test_weights_draining_and_forecasts(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    deployment.submit(job("running", eu=[gated(duration=100)]))
    wait_for(lambda: lines(deployment.folder))
    small, large = deployment.submit(job("small", eu=[0.1]), job("large", eu=[0.2]))
    wait_until_first(deployment, "small", "eu")

    def forecast(job_id):
        return deployment.get(f"/v1/jobs/{job_id}")["predicted_finish_at"]

    why = deployment.get(f"/v1/jobs/{large}/explain")["sites"][0]
    assert (why["position"], why["reason"]) == (2, "queued")
    assert why["ahead"] == [{"id": small, "name": "small"}]
    assert forecast(small) < forecast(large)
    deployment.post(f"/v1/jobs/{large}/reweight", {"weight": 10})
    wait_until_first(deployment, "large", "eu")
    wait_for(lambda: forecast(large) < forecast(small))

    deployment.post("/v1/clusters/eu/drain")
    wait_for(lambda: forecast(small) is None)
    (deployment.folder / "gate").touch()
    deployment.wait_for_state(1, "succeeded")
    assert deployment.get(f"/v1/jobs/{large}/explain")["sites"][0]["reason"] == "draining"
    assert started(deployment, "eu") == ["running"]
    deployment.post("/v1/clusters/eu/resume")
    deployment.wait_until_settled()
    assert started(deployment, "eu") == ["running", "large", "small"]


def test_jobs_that_need_a_site_that_is_down_yield_until_it_is_back(deployment):
    deployment.start(eu=1, us=1)
    deployment.submit(job("running", eu=[gated()]))
    wait_for(lambda: lines(deployment.folder))
    deployment.post("/v1/clusters/us/drain")
    deployment.submit(
        job("drained", eu=[0.01], us=[0.01], weight=100),
        job("unstaffed", eu=[0.01], asia=[0.01], weight=10),
        job("local", eu=[0.1]),
        clusters=[{"name": "asia", "machines": 1}],
    )
    wait_until_first(deployment, "local", "eu")
    deployment.post("/v1/clusters/us/resume")
    wait_until_first(deployment, "drained", "eu")
    (deployment.folder / "gate").touch()
    wait_for(lambda: len(started(deployment, "eu")) == 4)
    assert started(deployment, "eu") == ["running", "drained", "local", "unstaffed"]
    deployment.start_worker("asia", 1)
    deployment.wait_until_settled()


@pytest.mark.long
def test_max_wait_brings_a_large_job_to_the_front(deployment):
    deployment.start("--algorithm", "wspt", "--max-wait", "3", eu=1)
    deployment.submit(job("running", eu=[gated()]))
    wait_for(lambda: lines(deployment.folder))
    deployment.submit(job("large", eu=[100.0]))
    deployment.submit(job("small", eu=[0.1]))
    wait_until_first(deployment, "small", "eu")
    wait_until_first(deployment, "large", "eu")
    assert started(deployment, "eu") == ["running"]


def test_learned_durations_order_later_jobs_even_after_a_restart(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    slow, quick = {"command": "sleep 0.5"}, {"command": "true", "kind": "quick"}
    deployment.submit(job("teach", eu=[slow, quick]))
    deployment.wait_until_settled()
    deployment.post("/v1/clusters/eu/drain")
    deployment.coordinator.terminate()
    deployment.coordinator.start().wait_until_ready()
    deployment.submit(job("slow", eu=[slow]), job("quick", eu=[quick | {"command": "exit 0"}]))
    wait_for(lambda: deployment.get("/v1/plan")["orders"].get("eu") == ["quick", "slow"])


def test_a_preview_predicts_and_stores_nothing(deployment):
    deployment.start("--algorithm", "wspt", eu=1)
    deployment.submit(job("running", eu=[gated(duration=1000)]))
    wait_for(lambda: deployment.attempts(1))
    (waiting,) = deployment.submit(job("waiting", eu=[500.0], weight=2))
    preview = deployment.post("/v1/previews", {"jobs": [job("new", eu=[100.0])]})
    assert preview["jobs"][0]["predicted_seconds"] == pytest.approx(1100, abs=30)
    assert preview["delays"] == [{"id": waiting, "name": "waiting", "seconds": pytest.approx(100)}]
    assert preview["weighted_delay"] == pytest.approx(200)
    assert deployment.value("SELECT count(*) FROM job_status") == 2


@pytest.mark.long
def test_a_backlog_longer_than_the_window_runs_whole(deployment):
    deployment.start(eu=4)
    deployment.submit(job("wide", eu=[{"duration": 0, "count": 9000}]), job("small", eu=[0.0]))
    deployment.wait_until_settled(120)
    assert deployment.value("SELECT count(*) FROM task_runs WHERE state = 'succeeded'") == 9001


def test_auto_follows_its_quick_plan_with_a_better_one(deployment):
    """The clusters have no workers, so only a better order can lower a plan's objective."""
    rng, clusters = random.Random(1), [{"name": name, "machines": 2} for name in "abcd"]

    def subjobs():
        return {name: [rng.uniform(1, 99) for _ in range(rng.randint(1, 3))] for name in "abcd"}

    jobs = [job(f"job {number}", weight=rng.randint(1, 9), **subjobs()) for number in range(40)]
    deployment.start().submit(*jobs, clusters=clusters)
    query = "SELECT objective, lower_bound FROM plans WHERE jobs = 40 ORDER BY id"
    quick, *_, better = wait_for(lambda: len(plans := deployment.sql(query)) > 1 and plans)
    assert better.lower_bound < better.objective < quick.objective
    published = sigmaq.plan({"clusters": clusters, "jobs": jobs}, "cc-tspt")
    assert quick.objective <= published.objective * (1 + 1e-6)
