"""A real trace on real workers, against its plan and against plain Celery."""

import time

import redis

import sigmaq
from benchmarks.report import table
from benchmarks.service import plain_celery
from benchmarks.service.plain_celery import PRIORITIES
from benchmarks.service.rig import deployed, sigmaq_run
from tests.harness.waiting import wait_for

SCALE = 0.005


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
    yield "yahoo-live, cc-tspt: measured against predicted", figures
    yield "the same file, auto: measured", f"{runs['auto']['objective']:,.0f}"
    for with_priorities, how in [(False, "first come"), (True, "weights as priorities")]:
        theirs = celery_objective(sigmaq.load(path), with_priorities)
        yield f"plain Celery, {how}, against cc-tspt", f"{theirs / measured:.1f} × ({theirs:,.0f})"


def run(options):
    table("A live batch", ["measure", "figure"], batch(options.data.workload("yahoo-live")))
