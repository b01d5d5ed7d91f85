"""The dispatch rule as its description reads, with no tables, trees or shortcuts."""

import math
from dataclasses import dataclass

import numpy as np

from sigmaq.dispatch.shape_tables import PROMISES


@dataclass
class Run:
    machines: list
    shape: np.ndarray
    end: float
    grade: int


class SlowRule:
    """Plays orders out. Estimates are true, so nothing is ever overdue."""

    def __init__(self, instance, demands, sequence, reserve):
        self.instance, self.demands, self.sequence = instance, demands, sequence
        self.reserve = reserve
        self.shapes = np.stack([demands.cpus, demands.memory, demands.gpus], axis=1)
        self.capacity = np.stack(
            [np.bincount(demands.host), demands.host_memory, demands.host_gpus], axis=1
        )
        self.cluster = instance.first_machine.searchsorted(range(len(instance.speed)), "right") - 1
        first = instance.first_task
        self.queues = [list(range(first[n], first[n + 1])) for n in range(len(instance.job))]
        self.runs, self.now, self.started = [], 0.0, {}

    def play(self):
        """By task: its start, and its machines as numbered through all clusters."""
        while any(self.queues):
            self.runs = [run for run in self.runs if run.end > self.now]
            while any(self.claim(machine) for machine in self.idle()):
                pass
            releases = self.instance.release[self.instance.release > self.now]
            self.now = min([*releases, *(run.end for run in self.runs)])
        return self.started

    def idle(self):
        busy = {machine for run in self.runs for machine in run.machines}
        idle = [machine for machine in range(len(self.cluster)) if machine not in busy]
        count = np.bincount(self.cluster[idle]) if idle else []
        return sorted(idle, key=lambda m: (-self.instance.speed[m], -count[self.cluster[m]], m))

    def room(self, host, at):
        runs = [run for run in self.runs if self.demands.host[run.machines[0]] == host]
        return self.capacity[host] - sum(run.shape for run in runs if run.end > at)

    def walk(self, cluster):
        here = [run for run in self.runs if self.cluster[run.machines[0]] == cluster]
        for place in self.sequence[self.demands.site[self.sequence] == cluster]:
            subjob, grade = self.demands.place_subjob[place], self.reserve.grade[place]
            is_open = all(
                sum(len(run.machines) for run in here if run.grade >= lower) < cap
                for lower, cap in enumerate(self.reserve.caps[cluster, 1 : grade + 1], 1)
            )
            if is_open and self.queues[subjob] and self.instance.release[subjob] <= self.now:
                yield subjob, grade

    def promise(self, promised, cluster, subjob):
        shape, openings = self.shapes[subjob], []
        times = sorted({self.now, *(run.end for run in self.runs)})
        for host in set(self.demands.host[self.cluster == cluster]) - promised.keys():
            openings += [(at, host) for at in times if (shape <= self.room(host, at)).all()][:1]
        for at, host in sorted(openings)[: len(self.queues[subjob])]:
            promised[host] = at, self.room(host, at) - shape

    def claim(self, machine):
        speed, duration = self.instance.speed, self.instance.duration
        host, cluster = self.demands.host[machine], self.cluster[machine]
        own = [other for other in self.idle() if self.demands.host[other] == host]
        own = own[own.index(machine) :]
        faster = np.flatnonzero((self.cluster == cluster) & (speed > speed[machine]))
        free = dict.fromkeys(sorted(faster, key=lambda other: -speed[other]), self.now)
        free |= {other: run.end for run in self.runs for other in run.machines if other in free}
        promised, blocked = {}, 0
        for subjob, grade in self.walk(cluster):
            shape, queue = self.shapes[subjob], self.queues[subjob]
            if shape[0] > len(own) or (shape > self.room(host, self.now)).any():
                free, blocked = {}, blocked + 1
                if blocked <= PROMISES:
                    self.promise(promised, cluster, subjob)
                continue
            machines = own[: shape[0]]
            at, spare = promised.get(host, (math.inf, shape))
            limit = at if (shape > spare).any() else math.inf
            ends = {task: self.now + duration[task] / speed[machines[-1]] for task in queue}
            if ends[queue[0]] > limit:
                free, queue = {}, queue[-1:] * bool(ends[queue[-1]] <= limit)
            for task in queue:
                rivals = {other: free[other] + duration[task] / speed[other] for other in free}
                if shape.tolist() == [1, 0, 0] and min([*rivals.values(), math.inf]) <= ends[task]:
                    best = min(rivals, key=rivals.get)
                    free[best] = rivals[best]
                    continue
                self.queues[subjob].remove(task)
                self.runs.append(Run(machines, shape, ends[task], grade))
                self.started[task] = self.now, machines
                return True
        return False
