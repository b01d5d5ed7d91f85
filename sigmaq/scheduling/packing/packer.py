"""Placing tasks in turn, each in the earliest gap that it fits, offline.

Only the number of a tier's machines that are free at each time is kept. Tasks get their machines
at the end, which wastes no gap by an early choice.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import PIECE, Budget
from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch.state import NONE
from sigmaq.scheduling.general.graph import Edges, Graph, graph_of
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Ints, spans
from sigmaq.scheduling.packing.lanes import Lanes, find, occupy
from sigmaq.scheduling.packing.ways import Ways, tiers_held, ways_of
from sigmaq.scheduling.timetable import Seats, Timetable

LOOKS_PER_STEP = 8


class BudgetSpentError(Exception):
    """The budget ran out before every task had a place."""


class _Work(NamedTuple):
    subjob: Ints  # by task
    duration: Floats  # by task
    job: Ints  # by subjob
    home: Ints  # by task: the host that it must run on, or NONE


class _Trial(NamedTuple):
    """What is known of the task in hand."""

    resume: Floats  # by way: no task like it fits before this
    lane: Ints  # by claim, in two rows: one for the best way so far, and one for the next
    need: Ints  # the same
    span: Ints  # the same: where in the lane it would start


class Packing(NamedTuple):
    place: Ints  # by task
    way: Ints  # by task
    start: Floats  # by task
    end: Floats  # by task
    completion: Floats  # by job
    opens: Floats  # by job: the latest end of a parent
    left: Ints  # by job: its tasks that have no place yet


class _Seating(NamedTuple):
    """A seat is one machine of one task."""

    first: Ints  # by task: its seats
    task: Ints  # by seat
    before: Ints  # by seat
    machine: Ints  # by seat
    speed: Floats  # by task


class Packer:
    """In every list of `tasks`, a job's come after all of its parents'. Machines start idle."""

    def __init__(self, problem: Problem) -> None:
        self._instance = instance = problem.instance
        self._graph = graph = problem.graph
        self._reversed = graph_of(Edges(graph.child, graph.parent), len(graph.order))
        self._demands = problem.demands
        self._ways, self._tiers = ways, _ = ways_of(instance, problem.demands)
        subjob = np.arange(len(instance.job)).repeat(np.diff(instance.first_task))
        self._work = _Work(subjob, instance.duration, instance.job, np.full_like(subjob, NONE))
        self._first_task = instance.first_task[instance.first_subjob]  # by job
        self._tasks = np.diff(self._first_task)
        self._in_turn = _in_turn(problem, subjob)
        self._lanes = Lanes.blank(len(ways.size))
        claims = np.diff(ways.first_claim).max() + 2
        self._trial = _Trial(np.empty(len(ways.speed)), *np.empty((3, 2, claims), np.int64))

    def tasks_of(self, jobs: Ints) -> Ints:
        """The jobs' tasks, job by job."""
        return self._in_turn[spans(self._first_task, jobs)]

    def forwards(self, tasks: Ints, budget: Budget, homes: Ints | None = None) -> Packing:
        """Each task as early as it can go. `homes` is by task: a host to keep to, or NONE."""
        return self._pack(self._graph, tasks, self._instance.release, homes, budget)

    def backwards(
        self, tasks: Ints, deadline: Floats, budget: Budget, homes: Ints | None = None
    ) -> Packing:
        """From the last task back, each as late as its job's deadline allows. Times are negated."""
        release = -deadline[self._work.job]
        return self._pack(self._reversed, tasks[::-1].copy(), release, homes, budget)

    def hosts(self, packing: Packing) -> Ints:
        """By task."""
        return self._ways.host[packing.way]

    def hosts_seated(self, timetable: Timetable, seats: Seats) -> Ints:
        """By task."""
        machine: Ints = self._instance.first_machine[seats.cluster] + timetable.machine
        return self._tiers.host[machine]

    def timetable(self, tasks: Ints, packing: Packing) -> tuple[Timetable, Seats | None]:
        """Give the tasks, which are in order of start, their tiers' longest idle machines."""
        ways, subjob, demands = self._ways, self._work.subjob, self._demands
        cpus = demands.cpus[subjob] if demands else np.ones_like(subjob)
        first_seat, task = np.append(0, cpus.cumsum()), np.arange(len(cpus)).repeat(cpus)
        tier = tiers_held(ways, packing.way)
        before, machine = self._seated(spans(first_seat, tasks), tier, packing.end[task])
        # No order of machines keeps a host within its memory and GPUs, so those tasks stay put.
        stays = ((ways.memory > 0) | (ways.gpus > 0))[subjob]
        timetable = Timetable.blank(self._instance)
        timetable.start[:] = np.where(stays, packing.start, self._instance.release[subjob])
        packing = packing._replace(opens=np.zeros(len(self._tasks)), left=self._tasks.copy())
        seating = _Seating(first_seat, task, before, machine, ways.speed[packing.way])
        _line_up(self._work, self._graph, tasks, seating, packing, timetable)
        machines = self._tiers.number[machine[np.lexsort((machine, task))]]
        timetable.machine[:] = machines[first_seat[:-1]]
        place = ways.place[packing.place]
        return timetable, demands and Seats(place, demands.site[place], first_seat, machines)

    def _seated(self, by_start: Ints, tier: Ints, end: Floats) -> tuple[Ints, Ints]:
        """By seat: the one before it on its machine, and if there is none, that machine."""
        by_start = by_start[tier[by_start].argsort(kind="stable")]
        tier = tier[by_start]
        by_end = by_start[np.lexsort((end[by_start], tier))]
        place, size = np.arange(len(tier)), self._ways.size[tier]
        turn = place - tier.searchsorted(tier)
        before, machine = np.empty_like(tier), np.empty_like(tier)
        before[by_start] = np.where(turn < size, NONE, by_end[np.maximum(place - size, 0)])
        machine[by_start] = self._tiers.first[tier] + turn % size
        return before, machine

    def _pack(
        self, graph: Graph, tasks: Ints, release: Floats, homes: Ints | None, budget: Budget
    ) -> Packing:
        work = self._work if homes is None else self._work._replace(home=homes)
        count, jobs = len(tasks), len(self._tasks)
        self._lanes.clear(self._ways.size)
        packing = Packing(
            place=np.empty(count, np.int64),
            way=np.empty(count, np.int64),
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
                work,
                self._ways,
                graph,
                tasks,
                release,
                done,
                self._lanes,
                self._trial,
                packing,
            )
            budget.spend(looks // LOOKS_PER_STEP)
        return packing


def _in_turn(problem: Problem, subjob: Ints) -> Ints:
    """The tasks job by job, and within a job as workers would take them."""
    if not problem.demands:
        return np.arange(len(subjob))
    turn = problem.proxy.turns.argsort()[problem.demands.first_site[:-1]]
    return spans(problem.instance.first_task, np.lexsort((turn, problem.instance.job)))


@kernel
def _pack(
    work: _Work,
    ways: Ways,
    graph: Graph,
    tasks: Ints,
    release: Floats,
    done: int,
    lanes: Lanes,
    trial: _Trial,
    out: Packing,
) -> tuple[int, int]:
    """Go on for a piece of work, and return how many tasks are done and the spans looked at."""
    looks = 0
    while done < len(tasks) and looks < LOOKS_PER_STEP * PIECE:
        subjob, duration = work.subjob[tasks[done]], work.duration[tasks[done]]
        job, home, last = work.job[subjob], work.home[tasks[done]], done + 1
        while (
            last < len(tasks)
            and work.subjob[tasks[last]] == subjob
            and work.duration[tasks[last]] == duration
            and work.home[tasks[last]] == home
        ):
            last += 1
        for place in range(ways.first_place[subjob], ways.first_place[subjob + 1]):
            for way in range(ways.first_way[place], ways.end_way[place]):
                allowed = home == NONE or home == ways.host[way]
                trial.resume[way] = max(release[subjob], out.opens[job]) if allowed else math.inf
        out.left[job] -= last - done
        while done < last:
            best = site = claims = count = row = 0
            end = math.inf
            for place in range(ways.first_place[subjob], ways.first_place[subjob + 1]):
                for way in range(ways.first_way[place], ways.end_way[place]):
                    length = duration / ways.speed[way]
                    looks += 2
                    if trial.resume[way] + length >= end:
                        continue
                    listed = _list_claims(ways, subjob, way, trial, 1 - row)
                    fitting, seen = _fit(ways, lanes, way, length, trial, 1 - row, listed)
                    looks += seen
                    if trial.resume[way] + length < end:
                        best, site, claims, row = way, place, listed, 1 - row
                        count, end = min(fitting, last - done), trial.resume[way] + length
            start = trial.resume[best]
            held = end if end > start else np.nextafter(start, math.inf)  # it needs a machine too
            for claim in range(claims):
                lane, amount = trial.lane[row, claim], count * trial.need[row, claim]
                looks += occupy(lanes, lane, trial.span[row, claim], start, held, amount)
            for task in tasks[done : done + count]:
                out.place[task], out.way[task] = site, best
                out.start[task], out.end[task] = start, held
            out.completion[job] = max(out.completion[job], end)
            looks += 4 * count
            done += count
        if not out.left[job]:
            _pass_on(graph, job, out.completion[job], out.opens)
    return done, looks


@inlined_kernel
def _list_claims(ways: Ways, subjob: int, way: int, trial: _Trial, row: int) -> int:
    count = 0
    for claim in range(ways.first_claim[way], ways.first_claim[way + 1]):
        trial.lane[row, count], trial.need[row, count] = ways.tier[claim], ways.machines[claim]
        count += 1
    for offset, need in enumerate((ways.memory[subjob], ways.gpus[subjob])):
        if need:
            trial.lane[row, count], trial.need[row, count] = ways.memory_lane[way] + offset, need
            count += 1
    return count


@inlined_kernel
def _fit(
    ways: Ways, lanes: Lanes, way: int, length: float, trial: _Trial, row: int, claims: int
) -> tuple[int, int]:
    """Move `resume` to the first gap in all the lanes. Returns how many tasks fit, and the cost."""
    claim = agreed = fitting = looks = 0
    while agreed < claims:
        lane, need = trial.lane[row, claim], trial.need[row, claim]
        if need > ways.size[lane]:
            trial.resume[way] = math.inf
            break
        start, span, free, seen = find(lanes, lane, need, trial.resume[way], length)
        agreed = 1 if start > trial.resume[way] else agreed + 1
        room = free if need == 1 else free // need
        fitting = room if agreed == 1 else min(fitting, room)
        trial.resume[way], trial.span[row, claim] = start, span
        claim = claim + 1 if claim + 1 < claims else 0
        looks += seen
    return fitting, looks


@kernel
def _pass_on(graph: Graph, job: int, end: float, opens: Floats) -> None:
    for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
        opens[graph.child[edge]] = max(opens[graph.child[edge]], end)


@kernel
def _line_up(
    work: _Work, graph: Graph, tasks: Ints, seats: _Seating, packing: Packing, out: Timetable
) -> None:
    """Delay each task's start until its parents, and the tasks before it on its machines, end."""
    for task in tasks:
        job = work.job[work.subjob[task]]
        start = max(out.start[task], packing.opens[job])
        for seat in range(seats.first[task], seats.first[task + 1]):
            if seats.before[seat] != NONE:
                seats.machine[seat] = seats.machine[seats.before[seat]]
                start = max(start, out.end[seats.task[seats.before[seat]]])
        out.start[task] = start
        out.end[task] = start + work.duration[task] / seats.speed[task]
        out.completion[job] = max(out.completion[job], out.end[task])
        packing.left[job] -= 1
        if not packing.left[job]:
            _pass_on(graph, job, out.completion[job], packing.opens)
