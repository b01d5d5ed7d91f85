"""The offline packer, which puts each task in turn into the earliest gap that fits it.

This is the serial generation scheme of project scheduling. While packing, it tracks only how many
machines of each speed are free. Tasks get particular machines at the end, so that an early choice
wastes no gap. `modes.py` defines modes, requests, places and tiers.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import NONE, Floats, Ints, spans
from sigmaq.kernels.compiling import inlined_kernel, kernel
from sigmaq.scheduling.budget import PIECE, Budget
from sigmaq.scheduling.placement.modes import Modes, modes_of, tiers_held
from sigmaq.scheduling.placement.profiles import Profiles, find, occupy
from sigmaq.scheduling.problem.graph import Edges, Graph, graph_of
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Assignment, Timetable

LOOKS_PER_STEP = 8  # Examining this many spans of a profile costs one step of a budget.


class BudgetSpentError(Exception):
    """The budget ran out before every task was packed."""


class _Work(NamedTuple):
    subjob: Ints  # This and `duration` have an entry for each task.
    duration: Floats
    job: Ints  # This has an entry for each subjob.


class _Scratch(NamedTuple):
    """Working space for the task that is being packed."""

    resume: Floats  # In each mode, no such task fits before this time.
    resource: Ints  # This and the next two have one row for the best mode, and one for a trial.
    wanted: Ints  # Each request is for this much of its resource.
    span: Ints  # Each request would start in this span of the resource's profile.


class Packing(NamedTuple):
    place: Ints  # This and the next three arrays have an entry for each task.
    mode: Ints
    start: Floats
    end: Floats
    completion: Floats  # This and the next two arrays have an entry for each job.
    opens: Floats  # The job's last parent ends at this time.
    left: Ints  # This many of the job's tasks are not packed yet.


class _Slots(NamedTuple):
    """A *slot* is one task's use of one machine."""

    first: Ints  # Each task's span of slots begins here.
    task: Ints
    before: Ints  # Each slot follows this one on its machine, or NONE.
    machine: Ints
    speed: Floats  # Each task runs at this speed.


class Packer:
    """Packs lists of tasks, in which each job must come after its parents. Machines start idle."""

    def __init__(self, problem: Problem) -> None:
        self._instance = instance = problem.instance
        self._graph = graph = problem.graph
        self._reversed = graph_of(Edges(graph.child, graph.parent), len(graph.order))
        self._demands = problem.demands
        self._modes, self._tiers = modes, _ = modes_of(instance, problem.demands)
        subjob = np.arange(len(instance.job)).repeat(np.diff(instance.first_task))
        self._work = _Work(subjob, instance.duration, instance.job)
        self._first_task = instance.first_task[instance.first_subjob]
        self._tasks = np.diff(self._first_task)
        self._task_order = _task_order(problem, subjob)
        self._profiles = Profiles.blank(len(modes.size))
        requests = np.diff(modes.first_request).max() + 2
        self._scratch = _Scratch(np.empty(len(modes.speed)), *np.empty((3, 2, requests), np.int64))

    def tasks_of(self, jobs: Ints) -> Ints:
        """Return the jobs' tasks, one job after another."""
        return self._task_order[spans(self._first_task, jobs)]

    def forwards(self, tasks: Ints, budget: Budget) -> Packing:
        """Pack each task as early as possible."""
        return self._pack(self._graph, tasks, self._instance.release, budget)

    def backwards(self, tasks: Ints, deadline: Floats, budget: Budget) -> Packing:
        """Pack in reverse, as late as each job's deadline allows. All times are negated."""
        release = -deadline[self._work.job]
        return self._pack(self._reversed, tasks[::-1].copy(), release, budget)

    def timetable(self, tasks: Ints, packing: Packing) -> tuple[Timetable, Assignment | None]:
        """Give each task, in order of start, the machines that have been idle longest."""
        modes, subjob, demands = self._modes, self._work.subjob, self._demands
        cpus = demands.cpus[subjob] if demands else np.ones_like(subjob)
        first_slot, task = np.append(0, cpus.cumsum()), np.arange(len(cpus)).repeat(cpus)
        tier = tiers_held(modes, packing.mode)
        before, machine = self._chain_slots(spans(first_slot, tasks), tier, packing.end[task])
        # Starting a task earlier could overfill a host's memory or GPUs, so such tasks stay put.
        stays = ((modes.memory > 0) | (modes.gpus > 0))[subjob]
        timetable = Timetable.blank(self._instance)
        timetable.start[:] = np.where(stays, packing.start, self._instance.release[subjob])
        packing = packing._replace(opens=np.zeros(len(self._tasks)), left=self._tasks.copy())
        slots = _Slots(first_slot, task, before, machine, modes.speed[packing.mode])
        _compute_starts(self._work, self._graph, tasks, slots, packing, timetable)
        machines = self._tiers.number[machine[np.lexsort((machine, task))]]
        timetable.machine[:] = machines[first_slot[:-1]]
        place = modes.place[packing.place]
        return timetable, demands and Assignment(place, demands.site[place], first_slot, machines)

    def _chain_slots(self, by_start: Ints, tier: Ints, end: Floats) -> tuple[Ints, Ints]:
        """Return each slot's predecessor on its machine, and for a first slot that machine."""
        by_start = by_start[tier[by_start].argsort(kind="stable")]
        tier = tier[by_start]
        by_end = by_start[np.lexsort((end[by_start], tier))]
        place, size = np.arange(len(tier)), self._modes.size[tier]
        turn = place - tier.searchsorted(tier)
        before, machine = np.empty_like(tier), np.empty_like(tier)
        before[by_start] = np.where(turn < size, NONE, by_end[np.maximum(place - size, 0)])
        machine[by_start] = self._tiers.first[tier] + turn % size
        return before, machine

    def _pack(self, graph: Graph, tasks: Ints, release: Floats, budget: Budget) -> Packing:
        count, jobs = len(tasks), len(self._tasks)
        self._profiles.clear(self._modes.size)
        packing = Packing(
            place=np.empty(count, np.int64),
            mode=np.empty(count, np.int64),
            start=np.empty(count),
            end=np.empty(count),
            completion=np.full(jobs, -np.inf),
            opens=np.full(jobs, -np.inf),
            left=self._tasks.copy(),
        )
        done = 0
        while done < count:
            if budget.exhausted:
                raise BudgetSpentError
            done, looks = _pack(
                self._work,
                self._modes,
                graph,
                tasks,
                release,
                done,
                self._profiles,
                self._scratch,
                packing,
            )
            budget.spend(looks // LOOKS_PER_STEP)
        return packing


def _task_order(problem: Problem, subjob: Ints) -> Ints:
    """Return the tasks job by job, and within a job in the order that workers take them."""
    if not problem.demands:
        return np.arange(len(subjob))
    turn = problem.proxy.turns.argsort()[problem.demands.first_site[:-1]]
    return spans(problem.instance.first_task, np.lexsort((turn, problem.instance.job)))


@kernel
def _pack(
    work: _Work,
    modes: Modes,
    graph: Graph,
    tasks: Ints,
    release: Floats,
    done: int,
    profiles: Profiles,
    scratch: _Scratch,
    out: Packing,
) -> tuple[int, int]:
    """Pack for a few milliseconds, and return the count of tasks done and of spans examined."""
    looks = 0
    while done < len(tasks) and looks < LOOKS_PER_STEP * PIECE:
        subjob, duration = work.subjob[tasks[done]], work.duration[tasks[done]]
        job, last = work.job[subjob], done + 1
        while (
            last < len(tasks)
            and work.subjob[tasks[last]] == subjob
            and work.duration[tasks[last]] == duration
        ):
            last += 1
        for place in range(modes.first_place[subjob], modes.first_place[subjob + 1]):
            for mode in range(modes.first_mode[place], modes.end_mode[place]):
                scratch.resume[mode] = max(release[subjob], out.opens[job])
        out.left[job] -= last - done
        while done < last:
            best = site = requests = count = row = 0
            end = math.inf
            for place in range(modes.first_place[subjob], modes.first_place[subjob + 1]):
                for mode in range(modes.first_mode[place], modes.end_mode[place]):
                    length = duration / modes.speed[mode]
                    looks += 2
                    if scratch.resume[mode] + length >= end:
                        continue
                    listed = _list_requests(modes, subjob, mode, scratch, 1 - row)
                    fitting, seen = _find_common_gap(
                        modes, profiles, mode, length, scratch, 1 - row, listed
                    )
                    looks += seen
                    if scratch.resume[mode] + length < end:
                        best, site, requests, row = mode, place, listed, 1 - row
                        count, end = min(fitting, last - done), scratch.resume[mode] + length
            start = scratch.resume[best]
            # Even a task of no length needs a machine.
            held = end if end > start else np.nextafter(start, math.inf)
            for request in range(requests):
                resource, amount = (
                    scratch.resource[row, request],
                    count * scratch.wanted[row, request],
                )
                looks += occupy(profiles, resource, scratch.span[row, request], start, held, amount)
            for task in tasks[done : done + count]:
                out.place[task], out.mode[task] = site, best
                out.start[task], out.end[task] = start, held
            out.completion[job] = max(out.completion[job], end)
            looks += 4 * count
            done += count
        if not out.left[job]:
            _release_children(graph, job, out.completion[job], out.opens)
    return done, looks


@inlined_kernel
def _list_requests(modes: Modes, subjob: int, mode: int, scratch: _Scratch, row: int) -> int:
    count = 0
    for request in range(modes.first_request[mode], modes.first_request[mode + 1]):
        scratch.resource[row, count], scratch.wanted[row, count] = (
            modes.tier[request],
            modes.machines[request],
        )
        count += 1
    for offset, wanted in enumerate((modes.memory[subjob], modes.gpus[subjob])):
        if wanted:
            scratch.resource[row, count], scratch.wanted[row, count] = (
                modes.memory_resource[mode] + offset,
                wanted,
            )
            count += 1
    return count


@inlined_kernel
def _find_common_gap(
    modes: Modes,
    profiles: Profiles,
    mode: int,
    length: float,
    scratch: _Scratch,
    row: int,
    requests: int,
) -> tuple[int, int]:
    """Advance `resume` until all requests fit. Return how many tasks fit, and the work."""
    request = agreed = fitting = looks = 0
    while agreed < requests:
        resource, wanted = scratch.resource[row, request], scratch.wanted[row, request]
        if wanted > modes.size[resource]:
            scratch.resume[mode] = math.inf
            break
        start, span, free, seen = find(profiles, resource, wanted, scratch.resume[mode], length)
        agreed = 1 if start > scratch.resume[mode] else agreed + 1
        room = free if wanted == 1 else free // wanted
        fitting = room if agreed == 1 else min(fitting, room)
        scratch.resume[mode], scratch.span[row, request] = start, span
        request = request + 1 if request + 1 < requests else 0
        looks += seen
    return fitting, looks


@kernel
def _release_children(graph: Graph, job: int, end: float, opens: Floats) -> None:
    for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
        opens[graph.child[edge]] = max(opens[graph.child[edge]], end)


@kernel
def _compute_starts(
    work: _Work, graph: Graph, tasks: Ints, slots: _Slots, packing: Packing, out: Timetable
) -> None:
    """Delay each task's start until its parents, and the tasks before it on its machines, end."""
    for task in tasks:
        job = work.job[work.subjob[task]]
        start = max(out.start[task], packing.opens[job])
        for slot in range(slots.first[task], slots.first[task + 1]):
            if slots.before[slot] != NONE:
                slots.machine[slot] = slots.machine[slots.before[slot]]
                start = max(start, out.end[slots.task[slots.before[slot]]])
        out.start[task] = start
        out.end[task] = start + work.duration[task] / slots.speed[task]
        out.completion[job] = max(out.completion[job], out.end[task])
        packing.left[job] -= 1
        if not packing.left[job]:
            _release_children(graph, job, out.completion[job], packing.opens)
