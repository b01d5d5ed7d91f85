"""The rules for jobs that wait for others."""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from sigmaq.model.validation import Place, RuleError
from sigmaq.text.wording import quote, suggest

if TYPE_CHECKING:
    from sigmaq.model.workload import Job

_NAMED_IN_A_CYCLE = 8
# Only this many job names are searched for one to suggest in place of an unknown name.
_SEARCHED_NAMES = 10_000


def check_dependencies(jobs: Sequence["Job"]) -> None:
    """Refuse unknown job names and cycles. Ids are not checked: only a coordinator knows them."""
    waiting = {job.name: parents for job in jobs if (parents := job.parents())}
    if not waiting:
        return
    places = {job.name: place for place, job in enumerate(jobs)}
    for name, parents in waiting.items():
        for parent in parents:
            if isinstance(parent, str) and parent not in places:
                raise _refusal(jobs, places[name], parent, _unknown(parent, list(places)))
    try:
        TopologicalSorter[str | int](waiting).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise _refusal(jobs, places[cycle[0]], cycle[1], circular(cycle)) from None


def _unknown(parent: str, names: list[str]) -> str:
    if parent.isdecimal():
        return "no job here has that name: give an earlier job's id as a number, with no quotes"
    return f"no job here has that name: {suggest(parent, names[:_SEARCHED_NAMES])}"


def circular(cycle: list[str]) -> str:
    """Describe a cycle for an error message. `cycle` starts and ends with the same job."""
    names = [quote(name) for name in cycle[: _NAMED_IN_A_CYCLE + 2]]
    if len(cycle) > _NAMED_IN_A_CYCLE + 2:
        names[_NAMED_IN_A_CYCLE:] = [
            f"{len(cycle) - 1 - _NAMED_IN_A_CYCLE:,} more",
            quote(cycle[0]),
        ]
    return f"that makes a cycle, in which no job can start: {' waits for '.join(names)}"


def _refusal(jobs: Sequence["Job"], job: int, parent: str, why: str) -> RuleError:
    """An error that points to where `jobs[job]` first names `parent`."""
    place = next(place for place, named in _mentions(jobs[job]) if named == parent)
    return RuleError(f"is {quote(parent)}, but {why}", "jobs", job, *place)


def _mentions(job: "Job") -> Iterator[tuple[Place, str | int]]:
    """Yield each reference that the job makes to a parent, with its place within the job."""
    for key, parents in (("after", job.after), ("after_any", job.after_any)):
        yield from (((key, index), parent) for index, parent in enumerate(parents))
    for s, subjob in enumerate(job.subjobs):
        for t, task in enumerate(subjob.tasks):
            for name, parent in () if isinstance(task, float) else task.inputs.items():
                yield ("subjobs", s, "tasks", t, "inputs", name), parent
