"""The simulator's planner, which must get through a log of any length in reasonable time.

It plans whenever the live service would, and pays for each plan from a credit that every job adds
to. Only very long or deeply queued workloads exhaust the credit. Arrivals are then inserted into
the latest orders until a plan is affordable. Costs are counted, not timed, so results repeat.
"""

import math
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob, pipelines_in
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.model.shapes import PLAIN
from sigmaq.planning.choosing import is_lone_batch
from sigmaq.planning.deciding import decide, improve
from sigmaq.planning.decision import Decision
from sigmaq.planning.overtaking import trials
from sigmaq.scheduling.placement.dispatching import SIMULATION_STEPS
from sigmaq.scheduling.policy import Policy
from sigmaq.simulation.dispatcher import Dispatcher

# Credit is counted in steps, each about the work of placing one task.
ALLOWANCE, STEPS_PER_EVENT = 2_000_000_000, 2_500
SEARCH_STEPS_PER_TASK, MOST_SEARCH_STEPS = 20_000, 100_000_000
_EFFORT = {"auto": 3, "cc-lp": 5}  # These algorithms' plans cost so many times one ordering.


class PacedPlanner:
    def __init__(
        self, backlog: Backlog, policy: Policy, dispatcher: Dispatcher, clusters: Sequence[str]
    ) -> None:
        self._backlog = backlog
        self._policy = policy
        self._dispatcher = dispatcher
        self._clusters = clusters  # The backlog and the dispatcher number these alike.
        self._credit = ALLOWANCE
        self._decisions: list[Decision] = []  # This holds the latest decision, once there is one.
        self._latest_orders: dict[int, tuple[list[float], list[int]]] = {}
        self.plans = self.slotted = 0

    @property
    def next_review(self) -> float:
        """Return when to call `review`. With little credit, only deadlines count."""
        if self._credit > ALLOWANCE / 2:
            return self._backlog.next_review
        return self._backlog.next_deadline if self._credit > 0 else math.inf

    def add_credit(self, jobs: int) -> None:
        """Add the credit for so many jobs that have arrived or finished."""
        self._credit = min(self._credit + STEPS_PER_EVENT * jobs, ALLOWANCE)

    def review(self, now: float, released: bool) -> list[int]:
        """Plan if a plan is due, and return the clusters that got new orders."""
        due = now >= self.next_review and self._backlog.replan_due(now)
        return self._plan(now) if due or (released and self._credit > ALLOWANCE / 2) else []

    def admit(self, jobs: Sequence[NewJob], now: float) -> list[int]:
        """Put new jobs into the orders, and return the clusters that got new orders."""
        self.add_credit(len(jobs))
        needless = self._credit < ALLOWANCE / 2 and self._have_room(jobs)
        if self._credit > 0 and not needless:
            return self._plan(now, search=len(jobs) > 1 and self._credit > 0.9 * ALLOWANCE)
        self.slotted += 0 if needless else len(jobs)
        for pipeline in pipelines_in(jobs):
            self._slot_in(pipeline, needless)
        return []

    def _plan(self, now: float, search: bool = False) -> list[int]:
        snapshot, policy = self._backlog.snapshot(now), self._policy
        decision = decide(snapshot, policy, self._decisions)
        self._credit -= _EFFORT.get(policy.algorithm, 1) * _cost(snapshot)
        if policy.algorithm == "auto":
            self._credit -= trials(snapshot) * _cost_of_simulation(snapshot)
        if search and policy.algorithm == "auto" and is_lone_batch(snapshot):
            tasks = len(snapshot.pending.duration)
            steps = min(SEARCH_STEPS_PER_TASK * tasks, MOST_SEARCH_STEPS)
            decision = improve(snapshot, policy, decision, None, steps=steps) or decision
            self._credit -= steps
        self._decisions = [decision]
        self._latest_orders = {}
        self.plans += 1
        self._backlog.adopt(decision.grades(), decision.statement)
        self._dispatcher.publish(decision)
        planned: list[int] = snapshot.clusters.tolist()
        return planned

    def _have_room(self, jobs: Sequence[NewJob]) -> bool:
        """Return whether the jobs start at once in any order, with machines to spare."""
        subjobs, tasks = Counter[int](), Counter[int]()
        for job in jobs:
            for subjob in job.subjobs:
                # A count of idle machines cannot show that a wide task fits.
                if subjob.shape != PLAIN:
                    return False
                for cluster in self._dispatcher.sites[subjob.key]:
                    subjobs[cluster] += 1
                    tasks[cluster] += len(subjob.durations)
        dispatcher = self._dispatcher
        return all(
            dispatcher.waiting(cluster) == subjobs[cluster] and dispatcher.idle[cluster] > count
            for cluster, count in tasks.items()
        )

    def _slot_in(self, pipeline: list[NewJob], has_room: bool) -> None:
        """Insert the jobs into each order, after the subjobs with less load ÷ weight."""
        subjobs = [subjob for job in pipeline for subjob in job.subjobs]
        scales = [self._backlog.scale(subjob.key) for subjob in subjobs]
        load = sum(map(self._load, subjobs, scales))
        weight = sum(job.weight for job in pipeline)
        key = float(self._keys(np.float64(load), np.float64(weight)))
        for subjob, scale in zip(subjobs, scales, strict=True):
            for site in self._dispatcher.sites[subjob.key]:
                keys, grades = ([], []) if has_room else self._latest_order(site)
                place = bisect(keys, key)
                grade = grades[min(place, len(grades) - 1)] if grades else 0
                # The fraction sorts subjobs that are inserted at one position by their keys.
                rank = place - 1 / (2 + math.log1p(key))
                self._dispatcher.insert(subjob.key, site, scale, grade, rank)

    def _load(self, subjob: NewSubjob, scale: float) -> float:
        sites, power = self._dispatcher.sites[subjob.key], self._dispatcher.power
        area = sum(self._backlog.queue(subjob.key)[1]) * scale * subjob.shape.cpus
        return area / fmean(power[site] for site in sites)

    def _latest_order(self, cluster: int) -> tuple[list[float], list[int]]:
        """Return the sorted keys of the cluster's latest order, and its grades."""
        if cluster not in self._latest_orders:
            decision = self._decisions[0]
            self._latest_orders[cluster] = [], []
            if order := decision.waiting().get(self._clusters[cluster]):
                instance, max_wait = decision.snapshot.pending, self._policy.max_wait
                keys = self._keys(*_load_and_weight(decision))
                if max_wait is not None:
                    keys[instance.arrival <= -max_wait] = -1.0
                if shaped := decision.snapshot.shaped:
                    keys[instance.job[shaped.aged]] = -1.0
                ranked = np.sort(keys[instance.job[order.members]])
                self._latest_orders[cluster] = ranked.tolist(), order.grades.tolist()
        return self._latest_orders[cluster]

    def _keys(self, load: np.ndarray | np.float64, weight: np.ndarray | np.float64) -> np.ndarray:
        if self._policy.algorithm == "fifo":
            return np.full_like(load, np.inf)
        return np.asarray(load if self._policy.algorithm == "swag" else load / (weight + 1e-100))


def _load_and_weight(decision: Decision) -> tuple[np.ndarray, np.ndarray]:
    """Return each job's load and weight, or those of its group if it is in a pipeline."""
    instance, pipelines = decision.snapshot.instance, decision.snapshot.pipelines
    if pipelines is None:
        return np.bincount(instance.job, decision.measures.load), instance.weight
    group = pipelines.group
    return np.bincount(group, pipelines.load)[group], np.bincount(group, instance.weight)[group]


def _cost_of_simulation(snapshot: Snapshot) -> int:
    return 10_000 + SIMULATION_STEPS * (
        len(snapshot.pending.duration) + len(snapshot.pending.speed)
    )


def _cost(snapshot: Snapshot) -> int:
    instance = snapshot.instance
    jobs, subjobs = len(instance.weight), len(instance.job)
    sizes = len(instance.duration) + 5 * len(instance.speed) + 1_000 * len(snapshot.clusters)
    if snapshot.edges:  # With dependencies, each order is simulated and the LP is solved roughly.
        sizes += 30_000 + SIMULATION_STEPS * len(instance.duration) + 50 * len(snapshot.edges.child)
    if snapshot.shaped:
        sizes += _cost_of_simulation(snapshot)
    return 15_000 + sizes + 2 * len(snapshot.jobs.key) + 40 * subjobs + jobs * subjobs // 50
