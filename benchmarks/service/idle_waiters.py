"""A process in which one client waits for each job: python -m ... URL TOKEN JOB..."""

import logging
import sys
import threading
import time

import sigmaq
from sigmaq.open_files import allow_open_files


def main(url, token, *jobs):
    allow_open_files(4 * len(jobs))
    logging.disable(logging.WARNING)
    ended = threading.Event()

    def wait(job):
        try:
            sigmaq.Client(url, token).wait(int(job))
        finally:
            ended.set()

    for job in jobs:
        threading.Thread(target=wait, args=[job], daemon=True).start()
        time.sleep(0.02)
    print("all are waiting", flush=True)
    ended.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
