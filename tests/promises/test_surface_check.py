"""The surface check fails on each kind of break, and on no addition.

Each case edits the source of a small product, and compares its facts before and after.
"""

from functools import cache
from types import ModuleType

import pytest
from sqlalchemy import create_engine, text

from tests.promises.surface.commands import command_facts
from tests.promises.surface.facts import breaks
from tests.promises.surface.library import module_facts
from tests.promises.surface.routes import route_facts
from tests.promises.surface.views import view_facts

PRODUCT = """
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple
import fastapi, pydantic, typer

__all__ = ["plan", "Client", "Status", "Place", "Job", "BadError"]

def plan(work, order="auto", *, seed=0): ...

class Client:
    def submit(self, work): ...
    @property
    def url(self): ...
    def __enter__(self): ...

@dataclass
class Status:
    id: int
    state: str

class Place(NamedTuple):
    start: float
    end: float

class Job(pydantic.BaseModel):
    name: str
    weight: float = 1.0
    role: Literal["read", "admin"] = "read"

class BadError(ValueError):
    def __init__(self):
        self.jobs = []

cli = typer.Typer(add_completion=False)

@cli.command()
def wait(): ...

@cli.command()
def run(
    file: str,
    only: Annotated[list[str] | None, typer.Option("--only", "-o", envvar="ONLY")] = None,
    algorithm: Literal["auto", "fifo"] = "auto",
    reserve: bool = True,
): ...

class Answer(pydantic.BaseModel):
    number: int
    outcome: Literal["good", "bad"]

api = fastapi.FastAPI()

@api.post("/jobs", status_code=201)
def post(job: Job, limit: int = 9) -> list[Answer]: ...

VIEW = "CREATE VIEW runs AS SELECT 1 AS job, 2 AS task"
"""

BREAKS = [
    ('"plan", ', "", "product.plan is gone"),
    ("plan(work,", "plan(jobs,", "plan(work) is gone"),
    ("plan(work,", "plan(work, /,", "plan(work) has lost: keyword"),
    ('order="auto", *,', '*, order="auto",', "plan(order) has lost: position 1"),
    ('order="auto"', 'new=1, order="auto"', "plan(order) has lost: position 1"),
    ("seed=0", "seed=1", "plan(seed) has lost: default 0"),
    ("seed=0", "seed", "plan newly requires seed"),
    ("seed=0", "seed=0, new", "plan newly requires new"),
    ("def submit", "def send", "Client.submit is gone"),
    ("def submit", "async def submit", "Client.submit has lost: callable"),
    ("self, work", "self, work, key", "Client.submit newly requires key"),
    ("def url", "def address", "Client.url is gone"),
    ("@property", "", "Client.url has lost: attribute"),
    ("__enter__", "_enter", "Client.__enter__ is gone"),
    ("state: str", "", "Status.state is gone"),
    ("id: int", "new: int; id: int", "Status(id) has lost: position 0"),
    ("start: float", "new: int; start: float", "Place.start has lost: item 0"),
    ("end: float", "end: float; new: int = 0", "Place has lost: unpacks into 2"),
    ("weight: float = 1.0", "", "Job.weight is gone"),
    ("(ValueError)", "(Exception)", "BadError has lost: is a ValueError"),
    ("self.jobs", "self.failed", "BadError.jobs is gone"),
    ("def wait", "def follow", "sigmaq wait is gone"),
    ("file: str,", "", "run argument 1 is gone"),
    ("file: str,", "file: str, new: str,", "run newly requires argument 2"),
    ('"--only"', '"--just"', "run --only is gone"),
    ('"-o", ', "", "run -o is gone"),
    ('"ONLY"', '"JUST"', "run --only has lost: env ONLY"),
    ("list[str] | None", "str | None", "run --only has lost: repeats"),
    (', "fifo"', "", "run --algorithm has lost: choice fifo"),
    ('] = "auto"', '] = "fifo"', "run --algorithm has lost: default auto"),
    ("file: str", 'file: Literal["a"]', "run argument 1 has lost: value"),
    ("reserve: bool", "reserve: int", "run --reserve has lost: switch"),
    ("reserve: bool", 'reserve: Annotated[bool, typer.Option("--reserve")]', "-no-reserve is gone"),
    ('"/jobs"', '"/work"', "/jobs POST is gone"),
    ("api.post", "api.put", "/jobs POST is gone"),
    ("201", "200", "POST has lost: answers 201"),
    (", limit: int = 9", "", "query limit is gone"),
    ("limit: int = 9", "limit: int", "POST newly requires query limit"),
    ("limit: int = 9", "limit: int = 8", "query limit has lost: default 9"),
    ("weight: float = 1.0", "", "body.weight is gone"),
    ("name: str", "name: str; new: int", "body newly requires new"),
    ("name: str", "name: int", "body.name has lost: takes string"),
    (', "admin"', "", "body.role has lost: choice admin"),
    ("number: int", "", "answer[].number is gone"),
    ("number: int", "number: int | None", "answer[].number newly may be null"),
    ("number: int", "number: int = 0", "answer[].number has lost: always"),
    (', "bad"', "", "answer[].outcome has lost: choice bad"),
    (", 2 AS task", "", "runs.task is gone"),
    ("SELECT 1", "SELECT 0 AS new, 1", "runs.job has lost: position 0"),
]

ADDITIONS = [
    ('"plan", ', '"plan", "Answer", '),
    ("seed=0", "seed=0, new=None"),
    ("plan(work,", "plan(work=None,"),
    ("*, seed", "seed"),
    ("    @property", "    def cancel(self, job): ...\n    @property"),
    ("state: str", "state: str; new: int = 0"),
    ("name: str", "name: str | None = None; new: int = 0"),
    ("(ValueError)", "(UnicodeError)"),
    ("def wait(): ...", "def wait(new: int = 0): ...\n@cli.command()\ndef new(file: str): ..."),
    ('"-o"', '"-o", "--only-these"'),
    ('"fifo"', '"fifo", "new"'),
    ('Literal["auto", "fifo"]', "str"),
    ("limit: int = 9", "limit: int = 9, new: int = 0"),
    ("number: int", "number: int; new: str"),
    ('"bad"', '"bad", "new"'),
    ("Answer", "Reply"),
    ("VIEW = ", '@api.get("/new")\ndef new(id: int): ...\nVIEW = '),
    ("AS task", "AS task, 3 AS new"),
]


@cache
def facts_of(source):
    product = ModuleType("product")
    exec(source, vars(product))
    engine = create_engine("sqlite://")
    with engine.connect() as connection:
        connection.execute(text(product.VIEW))
        views = set(view_facts(connection))
    engine.dispose()
    routes = route_facts(product.api.openapi())
    return {*module_facts(product), *command_facts(product.cli), *routes, *views}


def breaks_after(old, new):
    assert old in PRODUCT
    return breaks(facts_of(PRODUCT), facts_of(PRODUCT.replace(old, new)))


@pytest.mark.parametrize(("old", "new", "words"), BREAKS)
def test_a_break_is_named(old, new, words):
    assert words in "\n".join(breaks_after(old, new))


@pytest.mark.parametrize(("old", "new"), ADDITIONS)
def test_an_addition_passes(old, new):
    assert breaks_after(old, new) == []
