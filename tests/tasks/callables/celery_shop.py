"""A Celery app as a user might have it. Its handlers and signals write to `events.jsonl`."""

import json
import logging
import os
import signal
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from celery import Celery, Task, current_task, shared_task, signals
from celery.exceptions import Ignore, Reject, SoftTimeLimitExceeded
from celery.utils.log import get_task_logger

app = Celery("shop", broker=os.environ["SHOP_REDIS"], backend=os.environ["SHOP_REDIS"])
app.conf.task_track_started = True
logger = get_task_logger(__name__)
starts = []


def note(task_id, *event):
    with Path("events.jsonl").open("a") as events:
        print(
            json.dumps([task_id, *event], default=lambda value: type(value).__name__), file=events
        )


class Noting(Task):
    def before_start(self, task_id, args, kwargs):
        note(task_id, "before_start", args, kwargs, self.request.retries)

    def on_success(self, retval, task_id, args, kwargs):
        note(task_id, "on_success", retval)

    def on_retry(self, exc, task_id, args, kwargs, einfo):
        note(task_id, "on_retry", exc, einfo)

    def on_failure(self, exc, task_id, args, kwargs, einfo):
        note(task_id, "on_failure", exc, einfo)

    def after_return(self, status, retval, task_id, args, kwargs, einfo):
        note(task_id, "after_return", status, retval)


@signals.task_prerun.connect
def before(task_id, **_):
    note(task_id, "task_prerun")


@signals.task_postrun.connect
def after(task_id, state, **_):
    if state:
        note(task_id, "task_postrun", state)


@signals.task_success.connect
def succeeded(sender, result, **_):
    note(sender.request.id, "task_success", result)


@signals.task_retry.connect
def retried(request, reason, **_):
    note(request.id, "task_retry", str(reason))


@signals.task_failure.connect
def failed(task_id, exception, **_):
    note(task_id, "task_failure", exception)


@signals.celeryd_init.connect
def configure(conf, **_):
    starts.append(conf.task_default_queue)


@signals.worker_init.connect
def prepare(sender, **_):
    starts.append(sender.app.main)


@signals.worker_process_init.connect
def connect(**_):
    starts.append("process")
    os.environ["SHOP_CONNECTED"] = "yes"


@signals.worker_process_shutdown.connect
def disconnect(pid, **_):
    Path(f"closed-{pid}").touch()


def task(**options):
    return app.task(bind=True, base=Noting, **options)


@task(name="shop.describe")
def describe(self, *args, **kwargs):
    request = self.request
    names = "args kwargs retries called_directly is_eager task hostname parent_id headers timelimit"
    return {name: getattr(request, name) for name in names.split()} | {
        "current": current_task.name,
        "is_root": request.root_id == request.id,
        "queue": request.delivery_info["routing_key"],
        "starts": [*starts, os.environ.get("SHOP_CONNECTED")],
    }


@task()
def own_id(self):
    return self.request.id


@task(default_retry_delay=0.02, max_retries=2)
def flaky(self, until, with_error=True, **options):
    if self.request.retries < until:
        raise self.retry(exc=ConnectionError("down") if with_error else None, **options)
    return self.request.retries


@task()
def retry_at(self, seconds, aware):
    eta = datetime.now(UTC) + timedelta(seconds=seconds)
    self.retry(eta=eta if aware else eta.replace(tzinfo=None))


@task()
def retry_and_go_on(self):
    self.retry(countdown=4, throw=False)
    print("went on")


@task(time_limit=30)
def pages(self, seen, page=0):
    if page < 2:
        self.retry(args=[[*seen, page]], kwargs={"page": page + 1}, countdown=0.01)
    return [seen, self.request.retries]


@task(max_retries=5)
def consume(self, items):
    items.pop()
    if items:
        self.retry(args=[items], countdown=0)
    return self.request.retries


@task()
def retry_the_same(self, *args, **kwargs):
    self.retry(args=tuple(args), kwargs=dict(reversed(kwargs.items())), countdown=9)


ERRORS = {"os": OSError, "missing": FileNotFoundError, "value": ValueError}
AUTOMATIC = {"autoretry_for": (OSError,), "dont_autoretry_for": (FileNotFoundError,)}


@task(**AUTOMATIC, retry_backoff=2, retry_backoff_max=7, retry_jitter=False, max_retries=4)
def backing_off(self, error):
    raise ERRORS[error]("no")


@task(**AUTOMATIC, retry_backoff=1000)
def jittery(self):
    raise OSError("no")


@task(**AUTOMATIC, retry_kwargs={"max_retries": 1, "countdown": 0.01})
def automatic(self, error):
    raise ERRORS[error]("no")


@task(soft_time_limit=0.2, time_limit=30)
def soft(self, catch):
    signal.alarm(0)  # as libraries with timeouts of their own do
    try:
        time.sleep(60)
    except SoftTimeLimitExceeded:
        if catch:
            return "tidied"
        raise


@task(time_limit=0.3)
def hard(self, in_c=False):
    return sum(range(10**15)) if in_c else time.sleep(60)


@task(soft_time_limit=0.3, time_limit=0.4)
def brief(self):
    return os.getpid()


@task()
def ignore(self, state=None):
    if state:
        self.update_state(state=state, meta={"rows": 3})
    raise Ignore


@task(acks_late=True)
def reject(self, requeue):
    raise Reject("not for me", requeue=requeue)


@task()
def chatty(self):
    self.update_state(state="PROGRESS", meta={"done": 1})
    logger.debug("too fine")
    logger.info("from the task's logger")
    logging.getLogger("other").warning("from another")


@task()
def fan_out(self):
    return add.delay(1, 2).id


@task()
def nested(self):
    return [add(1, 2), flaky.apply([1]).get(), self.request.called_directly]


@shared_task
def add(a, b):
    return a + b


@shared_task
async def negate(number):
    return -number


class Report(Task):
    name = "shop.report"

    def __call__(self, *args, **kwargs):
        return ["wrapped", super().__call__(*args, **kwargs)]

    def run(self, title):
        return [title, self.request.called_directly]


report = app.register_task(Report())


def plain(seconds=0):
    time.sleep(seconds)
    return {
        "pid": os.getpid(),
        "in_a_task": bool(current_task) or not brief.request.called_directly,
        "handler": signal.getsignal(signal.SIGUSR1),
        "backend": type(brief.backend).__name__,
    }
