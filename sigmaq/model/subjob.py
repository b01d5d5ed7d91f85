"""A subjob. Docstrings and descriptions here are also the HTTP API's documentation."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, Self, TypeVar, cast

from pydantic import ConfigDict, Field, Tag, field_validator, model_validator

from sigmaq import limits
from sigmaq.model.base import Model, entries, given, listed_as
from sigmaq.model.fields import Name, Seconds
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.task import TaskEntry, history_label, shape_of
from sigmaq.model.validation import BRANCH, RuleError
from sigmaq.text.wording import listing

# The clusters at which tasks may run. None means every cluster, including those that join later.
Sites = tuple[str, ...] | None

WORDS_FOR_ALL = ("all", "any", "*")
_T = TypeVar("_T")

_AnyOf = (
    Annotated[
        list[Name],
        Field(min_length=1, max_length=limits.MAX_CLUSTERS, fail_fast=True),
        Tag(BRANCH + "list"),
    ]
    | Annotated[Literal["all"], Tag(BRANCH + "all")]
)


class Part(NamedTuple):
    """A subjob's tasks of one shape. Each part is stored and planned as a subjob of its own."""

    shape: Shape
    tasks: Sequence[int]  # the tasks' indices in the subjob, in ascending order

    def among(self, values: list[_T]) -> list[_T]:
        """Select this part's values from a list that has one for each task of the subjob."""
        return values if len(values) == len(self.tasks) else [values[task] for task in self.tasks]


@listed_as("subjobs")
class Subjob(Model):
    """A job's tasks at one cluster, or at any of several. A bare number is a simulated task."""

    model_config = ConfigDict(
        json_schema_extra={
            "oneOf": [given("cluster", "string"), given("any_of", ["array", "string"])]
        }
    )

    cluster: Name | None = Field(default=None, description="The cluster that runs these tasks.")
    any_of: _AnyOf | None = Field(
        default=None,
        description="In place of `cluster`: clusters, or `all`. Each task runs at one of them.",
    )
    release: Seconds = Field(
        default=0.0, description="Seconds after submission before which these tasks do not start."
    )
    tasks: list[TaskEntry] = entries("Tasks, which may run in any order.", limits.MAX_TASKS)

    @property
    def sites(self) -> Sites:
        if self.cluster is not None:
            return (self.cluster,)
        return None if self.any_of == "all" else tuple(dict.fromkeys(self.any_of or ()))

    @property
    def task_count(self) -> int:
        return sum([1 if isinstance(task, float) else task.count for task in self.tasks])

    def durations(self) -> list[float | None]:
        """Each task's stated duration, by task index."""
        if _all_bare(self.tasks):
            return cast(list[float | None], self.tasks.copy())
        stated: list[float | None] = []
        for task in self.tasks:
            stated += [task] if isinstance(task, float) else [task.duration] * task.count
        return stated

    def kinds(self) -> list[str | None]:
        """The label under which each task's history is kept, by task index."""
        if _all_bare(self.tasks):
            return [None] * len(self.tasks)
        labels: list[str | None] = []
        for task in self.tasks:
            labels += [None] if isinstance(task, float) else [history_label(task)] * task.count
        return labels

    @field_validator("cluster", mode="before")
    @classmethod
    def _is_one(cls, cluster: object) -> object:
        if isinstance(cluster, list | tuple):
            raise ValueError("must be one name: for any of several, use any_of")
        return cluster

    @field_validator("any_of", mode="before")
    @classmethod
    def _is_list_or_all(cls, sites: object) -> object:
        if isinstance(sites, str | int | float | dict) and sites != "all":
            named = isinstance(sites, str) and sites.lower() not in WORDS_FOR_ALL
            example = f", such as [{listing(names_in(str(sites)))}]" if named else ""
            raise ValueError(f'must be "all", or a list of clusters{example}')
        return sites

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if self.cluster is not None and self.any_of is not None:
            raise RuleError("has both cluster and any_of: keep one")
        if self.cluster is None and self.any_of is None:
            raise RuleError("is missing: name one, or give any_of a list or `all`", "cluster")
        return self


def parts_of(subjob: Subjob) -> list[Part]:
    """Group a subjob's tasks by shape. The widest part is first, as it is the hardest to place."""
    if _all_bare(subjob.tasks):
        return [Part(PLAIN, range(len(subjob.tasks)))]
    shapes = [PLAIN if isinstance(task, float) else shape_of(task) for task in subjob.tasks]
    if shapes.count(shapes[0]) == len(shapes):
        return [Part(shapes[0], range(subjob.task_count))]
    indices: dict[Shape, list[int]] = {}
    first = 0
    for shape, task in zip(shapes, subjob.tasks, strict=True):
        count = 1 if isinstance(task, float) else task.count
        indices.setdefault(shape, []).extend(range(first, first + count))
        first += count
    return [Part(shape, indices[shape]) for shape in sorted(indices, reverse=True)]


def names_in(text: str) -> list[str]:
    """Split text at spaces and separators, in case a user wrote several clusters as one name."""
    return re.findall(r"[^\s,;|]+", text)


def _all_bare(tasks: Sequence[object]) -> bool:
    """Whether every task is a bare duration, as in most large files, so none needs expanding."""
    return set(map(type, tasks)) == {float}


def spell_sites(sites: Sites) -> str:
    if sites is None:
        return "any cluster"
    return sites[0] if len(sites) == 1 else f"any of {', '.join(sites)}"
