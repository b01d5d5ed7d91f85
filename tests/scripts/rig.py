"""Clusters in Redis with no processes: the test is both the coordinator and the workers."""

from itertools import count

from sigmaq_workers.protocol.claims import Claim
from sigmaq_workers.protocol.coordinator_link import Demands, HostEntry, Load, OrderEntry, Update
from sigmaq_workers.protocol.messages import EntryWriter
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink


def entries(subjob, bases, needs=None, attempt=1, submitter="submitter"):
    writer = EntryWriter(subjob, "job", len(bases), submitter)
    alike = {"attempt": attempt, "action": b"{}", "failures": 0}
    return [
        writer.entry(task=task, base=base, duration=base, need=needs[task] if needs else 0, **alike)
        for task, base in enumerate(bases)
    ]


def host(name, machines, speed=1.0, **rest):
    return HostEntry(name, dict.fromkeys(machines, speed), **rest)


class Site:
    def __init__(self, url, coordinator, name, *hosts):
        self._coordinator, self._link = coordinator, WorkerLink(url, name, 5)
        self._name, self._hosts = name, {each.worker: each for each in hosts}
        self._versions, self._tickets = count(1), count(1)
        self._order = []
        self._busy = set()
        coordinator.reset(name, 1, 10.0, {each.worker: list(each.speeds) for each in hosts})

    def queue(self, subjob, bases, movable=False, cpus=1, memory=0, gpus=0, first=False, **options):
        """Add a subjob at the end of the order. With no `bases`, another site loads its tasks."""
        entry = subjob, 1.0, Demands(movable, cpus, memory, gpus)
        self._order.insert(0 if first else len(self._order), entry)
        tasks = entries(subjob, [float(base) for base in bases], **options)
        return self.publish(loads=[Load(subjob, tasks, movable)], reorders=first)

    def publish(self, grade=0, caps=(0,), **changes):
        lane = [OrderEntry(rank, *entry) for rank, entry in enumerate(self._order)]
        hosts = {"hosts": list(self._hosts.values()), "joined": self._hosts.keys()}
        update = Update([[]] * grade + [lane], list(caps), **hosts, **changes)
        return self._coordinator.publish(self._name, 1, next(self._versions), update)

    def ask(self, worker, claim):
        return self._link.claim(Lease(worker, 1, list(self._hosts[worker].speeds)), 0, claim)

    def claim(self, worker, freed=(), ahead=None):
        self._busy -= set(freed)
        idle = [number for number in self._hosts[worker].speeds if number not in self._busy]
        answer = self.ask(worker, Claim(next(self._tickets), changed=freed, idle=idle, ahead=ahead))
        self._busy |= {number for grant in answer.grants for number in grant.machines}
        return answer

    def take(self, worker, freed=()):
        """What the worker's idle machines get: each subjob and task, with its machines."""
        grants = self.claim(worker, freed).grants
        return [(*grant.assignment.key[:2], grant.machines) for grant in grants]
