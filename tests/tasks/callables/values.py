"""Results and exceptions, made from source text."""

# ruff: noqa: F401  the text uses these modules

import collections
import dataclasses
import datetime as dt
import enum
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pydantic


class Colour(enum.Enum):
    TEAL = "teal"


@dataclasses.dataclass
class Row:
    day: object
    tags: object = None


class Model(pydantic.BaseModel):
    at: dt.date


class UnspeakableError(Exception):
    def __str__(self):
        raise RuntimeError


def noted(error, note):
    error.add_note(note)
    return error


def cycle():
    found = []
    found.append(found)
    return found


def nested(depth):
    found = []
    for _ in range(depth):
        found = [found]
    return found


def give(text):
    return eval(text)


def throw(text):
    raise eval(text)
