"""A program for a released client, whose futures are unfinished while the service is upgraded."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

import sigmaq


def after_the_upgrade(value):
    Path("started").touch()
    while not Path("upgraded").exists():
        time.sleep(0.02)
    return value


def use(client):
    pool = client.executor(on="eu")
    running = pool.submit(after_the_upgrade, (1, 2))
    large = np.arange(100_000)  # It travels as a parcel.
    waiting = pool.submit(lambda pair, array: (pair, int(array.sum())), running, large)
    Path("attached.txt").write_text("as submitted")
    task = {"command": 'cat "$SIGMAQ_FILES/attached.txt"'}
    subjobs = [{"cluster": "us", "tasks": [task]}]
    reader = {"name": "reader", "files": ["attached.txt"], "after": [running.job_id]}
    reading = client.submit({"jobs": [reader | {"subjobs": subjobs}]})
    print("submitted", flush=True)

    assert waiting.result(120) == (running.result(), 4_999_950_000)
    assert list(running.result()) == [1, 2]
    client.wait(reading, timeout=60)
    assert [each.stdout for each in client.logs(reading)] == ["as submitted"]

    counts = client.executor().spread(
        lambda text: Counter(text.split()), {"eu": ["a b"], "us": ["a"]}
    )
    assert pool.submit(sum, counts, Counter()).result(60) == {"a": 2, "b": 1}
    assert list(pool.map(abs, [-1, -2], timeout=60)) == [1, 2]
    assert isinstance(pool.submit(divmod, 1, 0).exception(60), ZeroDivisionError)


with sigmaq.Client() as connected:
    use(connected)
