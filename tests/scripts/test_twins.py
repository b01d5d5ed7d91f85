"""The script that workers run makes the same choices as the compiled dispatch rule."""

import math
import random
from collections import Counter
from itertools import count

import numpy as np
import pytest

from sigmaq.dispatch import hosts, orders, rule
from sigmaq.dispatch.shape_tables import new_shape_tables
from sigmaq.dispatch.state import GRADES, LOOKAHEAD, new_state
from sigmaq.formats import parse_workload
from sigmaq.kernels.arrays import NONE
from sigmaq.scheduling.problem.flatten import flatten
from sigmaq.scheduling.problem.instance import whole_clusters
from sigmaq_workers.protocol.claims import Claim
from sigmaq_workers.protocol.coordinator_link import (
    CoordinatorLink,
    Demands,
    HostEntry,
    Load,
    OrderEntry,
    Update,
)
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink
from tests.arrivals.builders import draw_shaped
from tests.library.workloads import workload
from tests.scripts.rig import entries


class Rule:
    """A workload in the compiled rule's tables. Hosts are numbered through all its clusters."""

    def __init__(self, instance, demands, lifetimes):
        first_machine, self.first_task = instance.first_machine, instance.first_task
        self.state = state = new_state(
            first_machine, instance.speed, instance.cluster, self.first_task, demands
        )
        state.tasks["work"] = instance.duration
        state.subjobs["ready"] = True
        self.shapes = demands and new_shape_tables(state, demands, first_machine, self.first_task)
        self.host = self.shapes.machines["host"] if self.shapes else state.machines["cluster"]
        for row in range(len(state.machines)):
            if self.shapes:
                self.shapes.hosts["ends_at"] = lifetimes
                hosts.note_running(state, self.shapes, row)
            rule.make_idle(state, self.shapes, row)

    def publish(self, places, scales, grades, caps):
        left = self.state.subjobs["first_task"][self.state.places["subjob"][places]] != NONE
        if left.any():
            columns = (np.array(column)[left] for column in (places, scales, grades))
            all_caps = np.array([caps + caps[-1:] * (GRADES - len(caps))])
            orders.publish(self.state, self.shapes, *columns, np.array([0, left.sum()]), all_caps)

    def claim(self, host, ended, now):
        state, grants, retry_at = self.state, [], math.inf
        rows = np.flatnonzero(self.host == host)
        for row in rows[np.isin(state.machines["number"][rows], [first for first, *_ in ended])]:
            rule.make_idle(state, self.shapes, row)
        for tier in np.unique(state.machines["tier"][rows]):
            while (row := state.tiers[tier]["idle"]) != NONE:
                place, task = rule.claim(state, self.shapes, tier, float(now))
                if task == NONE:
                    cluster = state.clusters[state.machines[row]["cluster"]]
                    retry_at = min(retry_at, cluster["retry_at"])
                    break
                subjob = state.places[place]["subjob"]
                grants.append((subjob, task - self.first_task[subjob], list(self.machines(row))))
        return grants, pytest.approx(retry_at, abs=1e-5)

    def machines(self, row):
        while row != NONE:
            yield self.state.machines[row]["number"]
            row = self.shapes.machines[row]["next_machine"] if self.shapes else NONE


class Script:
    """The same in Redis."""

    def __init__(self, url, instance, demands, lifetimes):
        self.coordinator, self.demands = CoordinatorLink(url), demands
        self.durations = np.split(instance.duration, instance.first_task[1:-1])
        self.hosts, self.cluster, self.links = [], [], {}
        for number, ends_at in enumerate(lifetimes):
            machines = np.flatnonzero(demands.host == number)
            cluster = instance.first_machine.searchsorted(machines[0], "right") - 1
            numbers = (machines - instance.first_machine[cluster]).tolist()
            speeds = dict(zip(numbers, instance.speed[machines].tolist(), strict=True))
            memory, gpus = finite(demands.host_memory[number]), int(demands.host_gpus[number])
            self.hosts.append(HostEntry(f"w{number}", speeds, memory, gpus, finite(ends_at)))
            self.cluster.append(cluster)
        for cluster in set(self.cluster):
            roster = {host.worker: list(host.speeds) for host in self.hosts_at(cluster)}
            self.coordinator.reset(f"c{cluster}", 1, 10.0, roster)
            self.links[cluster] = WorkerLink(url, f"c{cluster}", 5)
        self.loaded, self.versions, self.tickets = set(), Counter(), count(1)
        self.running = [[] for _ in self.hosts]  # each task's machines

    def hosts_at(self, cluster):
        return [host for host, at in zip(self.hosts, self.cluster, strict=True) if at == cluster]

    def publish(self, places, scales, grades, caps):
        lanes, loads, demands = [[] for _ in caps], [], self.demands
        for rank, subjob in enumerate(demands.place_subjob[places].tolist()):
            movable = bool(np.diff(demands.first_site)[subjob] > 1)
            shape = [int(each[subjob]) for each in (demands.cpus, demands.memory, demands.gpus)]
            needs = bool(movable or demands.wide[subjob]) and Demands(movable, *shape)
            lanes[grades[rank]].append(OrderEntry(rank, subjob, scales[rank], needs))
            if subjob not in self.loaded:
                self.loaded.add(subjob)
                tasks = entries(subjob, self.durations[subjob].tolist())
                loads.append(Load(subjob, tasks, movable))
        hosts = self.hosts_at(cluster := demands.site[places[0]])
        self.versions[cluster] += 1
        update = Update(lanes, caps, loads, hosts=hosts, joined=[host.worker for host in hosts])
        self.coordinator.publish(f"c{cluster}", 1, self.versions[cluster], update)

    def claim(self, number, ended, now):
        host = self.hosts[number]
        running = self.running[number] = [own for own in self.running[number] if own not in ended]
        idle = host.speeds.keys() - {machine for own in running for machine in own}
        claim = Claim(
            next(self.tickets),
            changed=[machine for own in ended for machine in own],
            idle=sorted(idle, key=lambda machine: (-host.speeds[machine], machine)),
        )
        lease = Lease(host.worker, 1, list(host.speeds))
        answer = self.links[self.cluster[number]].claim(lease, 0, claim)
        running += [grant.machines for grant in answer.grants]
        grants = [(*grant.assignment.key[:2], grant.machines) for grant in answer.grants]
        return grants, math.inf if answer.retry_in is None else now + answer.retry_in


def finite(value):
    return None if value == math.inf else int(value)


def twins_of(url, data, lifetime=lambda: math.inf):
    problem = flatten(parse_workload(data)).problem
    instance, demands = problem.instance, problem.demands
    stated = demands or whole_clusters(instance)
    lifetimes = [lifetime() for _ in stated.host_gpus]
    return Script(url, instance, stated, lifetimes), Rule(instance, demands, lifetimes)


def compare(script, twin, rng, set_clock):
    """Tasks end early and late. Times are exact in binary and in six decimals, so ties are too."""
    now, demands, started = 0, script.demands, 0
    still = rng.choice([3, 12])  # where the clock runs quickly, most tasks are overdue
    for step in range(90):
        if step % 30 == 0:
            scales = [rng.choice([0.0, 0.5, 1.0, 1.0, 1.0, 2.0]) for _ in demands.cpus]
            for cluster in set(demands.site):
                places = np.flatnonzero(demands.site == cluster).tolist()
                rng.shuffle(places)
                size = sum(len(host.speeds) for host in script.hosts_at(cluster))
                lower = sorted(rng.randint(1, size) for _ in range(rng.randint(0, 3)))
                caps = [size, *reversed(lower)]
                grades = [rng.randrange(len(caps)) for _ in places]
                own_scales = [scales[subjob] for subjob in demands.place_subjob[places]]
                script.publish(places, own_scales, grades, caps)
                twin.publish(places, own_scales, grades, caps)
        set_clock(now := now + rng.choice([0] * still + [1, 2, 5]))
        host = rng.randrange(len(script.hosts))
        ended = [machines for machines in script.running[host] if rng.random() < 0.3]
        answer = script.claim(host, ended, now)
        assert answer == twin.claim(host, ended, now)
        started += len(answer[0])
    assert started


@pytest.mark.parametrize("seed", range(20))
def test_they_agree_on_pinned_plain_tasks(redis, set_clock, seed):
    rng = random.Random(seed)
    speeds = [rng.choice([1, 1, 2, 4]) for _ in range(rng.randint(1, 6))]
    jobs = {
        f"j{number}": {"a": [rng.randint(0, 24) for _ in range(rng.randint(1, 5))]}
        for number in range(rng.randint(1, 40))
    }
    compare(*twins_of(redis.url, workload({"a": speeds}, **jobs)), rng, set_clock)


@pytest.mark.parametrize("seed", range(30))
def test_they_agree_on_widths_sites_and_lifetimes(redis, set_clock, seed):
    rng = random.Random(seed)

    def lifetime():
        return rng.randint(30, 150) if seed % 2 and rng.random() < 0.6 else math.inf

    compare(*twins_of(redis.url, draw_shaped(seed, jobs=50), lifetime), rng, set_clock)


def test_both_look_equally_far_ahead(redis, set_clock):
    for each in twins_of(redis.url, workload({"a": [1, 1024]}, many={"a": [1] * 300})):
        each.publish([0], scales=[1.0], grades=[0], caps=[2])
        assert each.claim(0, [], 0)[0] == [(0, 0, [1]), (0, LOOKAHEAD + 1, [0])]
