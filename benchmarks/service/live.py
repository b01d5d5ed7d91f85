"""Real traces on real workers: against the plan, the simulator and plain Celery."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import redis

import sigmaq
from benchmarks.report import table, verdict
from benchmarks.service import plain_celery
from benchmarks.service.plain_celery import PRIORITIES
from benchmarks.service.rig import deployed
from tests.harness.processes import SIGMAQ
from tests.harness.waiting import wait_for

SCALE = 0.005
REPLAYED_JOBS, REPLAY_SECONDS = 150, 60


def sigmaq_run(path, *flags):
    done = subprocess.run([*SIGMAQ, "run", path, *map(str, flags), "--json"], capture_output=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def celery_objective(workload, with_priorities):
    """One queue for each cluster, jobs sent in file order, and no task reserved ahead."""
    weights = sorted({job.weight for job in workload.jobs}, reverse=True)
    with deployed() as deployment:
        url = deployment.start_redis().url
        workers = []
        for cluster in workload.clusters:
            speeds = cluster.machine_speeds
            for speed in set(speeds):
                workers.append(
                    plain_celery.start_worker(
                        deployment, cluster.name, speeds.count(speed), 1, speed
                    )
                )
        app, ends, sent = plain_celery.make_app(url), redis.Redis.from_url(url), 0
        began = time.time()
        with app.producer_or_acquire() as producer:
            for number, job in enumerate(workload.jobs):
                band = weights.index(job.weight) * len(PRIORITIES) // len(weights)
                for subjob in job.subjobs:
                    route = {
                        "queue": subjob.cluster,
                        "priority": PRIORITIES[band] * with_priorities,
                    }
                    for duration in subjob.durations():
                        app.send_task(
                            "sleep", (number, duration * SCALE), producer=producer, **route
                        )
                        sent += 1
        wait_for(lambda: ends.llen("ends") == sent, 1800)
        last = dict(reversed(line.split()) for line in sorted(ends.lrange("ends", 0, -1)))
        for worker in workers:
            worker.terminate()
    return sum(workload.jobs[int(n)].weight * (float(at) - began) / SCALE for n, at in last.items())


def batch(path):
    runs = {
        a: sigmaq_run(path, "--time-scale", SCALE, "--algorithm", a) for a in ("cc-tspt", "auto")
    }
    measured, predicted = runs["cc-tspt"]["objective"], runs["cc-tspt"]["predicted"]
    excess = measured / predicted - 1
    figures = f"{excess:+.1%} ({measured:,.0f} against {predicted:,.0f})"
    yield (
        "yahoo-live, cc-tspt: measured against predicted",
        figures,
        "3%",
        verdict(abs(excess) <= 0.03),
    )
    yield "the same file, auto: measured", f"{runs['auto']['objective']:,.0f}", "", ""
    for with_priorities, how in [(False, "first come"), (True, "weights as priorities")]:
        theirs = celery_objective(sigmaq.load(path), with_priorities)
        yield (
            f"plain Celery, {how}, against cc-tspt",
            f"{theirs / measured:.1f} × ({theirs:,.0f})",
            "",
            "",
        )


def replay(path):
    data = json.loads(path.read_text())
    data["jobs"] = data["jobs"][:REPLAYED_JOBS]
    simulated = sigmaq.simulate(data)
    with tempfile.TemporaryDirectory() as folder:
        part = Path(folder) / "slice.json"
        part.write_text(json.dumps(data))
        span = simulated.makespan - min(job.get("release", 0) for job in data["jobs"])
        live = sigmaq_run(part, "--replay", "--time-scale", REPLAY_SECONDS / span)
    excess = live["weighted_mean_flow"] / simulated.weighted_mean_flow - 1
    what = f"`run --replay` against `simulate`, first {REPLAYED_JOBS} jobs of {path.stem}"
    yield what, f"{excess:+.1%} flow", "10%", verdict(abs(excess) <= 0.1)


def run(arguments):
    folder = arguments.data / "workloads"
    parts = (
        batch(folder / "yahoo-live.json"),
        *(replay(folder / f"{n}-online.json") for n in ("yahoo", "facebook")),
    )
    table(
        "Live traces",
        ["measure", "measured", "target", ""],
        (row for part in parts for row in part),
    )
