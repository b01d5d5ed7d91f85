"""What the tests submit by name."""

import os
import time


def same(value):
    return value


def everything(*args, **kwargs):
    return args, kwargs


def once_open(gate, value=None):
    while not os.path.exists(gate):  # noqa: PTH110
        time.sleep(0.01)
    return value


def inverse(number: float) -> float:
    return 1 / number
