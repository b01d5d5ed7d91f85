"""Each user's recent use of each cluster. Time is passed in."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.limits import DEFAULT_SHARE
from sigmaq_coordinator.state.clusters import Cluster, Clusters
from sigmaq_coordinator.state.shares import Contender, allot, fair_parts
from sigmaq_db.machine_use import UseRecord

HALF_LIFE_SECONDS = 6 * 3600.0

_BRISK_SECONDS = 1.0
_NOTHING = 1e-6  # machine-seconds


class Waiting(NamedTuple):
    """A user's ready tasks at a cluster."""

    # This is how many machines the tasks would hold. The count may stop once it covers the user's
    # share.
    machines: int
    width: int  # of the first


@dataclass(slots=True)
class _Account:
    seconds: float = 0.0
    excess: float = 0.0
    # Since the last count: the machine-seconds of attempts that ended, and the machines they held.
    ended_seconds: float = 0.0
    ended_machines: int = 0
    # These are the machine-seconds that the running attempts had used by the last count.
    charged: float = 0.0
    waiting: Waiting | None = None
    allotted: int | None = None
    is_new: bool = True
    is_brisk: bool = False


class Use:
    def __init__(self, clusters: Clusters) -> None:
        self.shares: Mapping[str, float] = {}
        self._clusters = clusters
        self._accounts = defaultdict[str, defaultdict[str, _Account]](lambda: defaultdict(_Account))
        self._counted_at: float | None = None

    def share(self, user: str) -> float:
        return self.shares.get(user, DEFAULT_SHARE)

    def restore(self, records: Iterable[UseRecord], now: float) -> None:
        """Load the stored accounts. The ledger's running attempts must be restored first.

        Those attempts are then charged only from the time at which the records were counted.
        """
        for record in records:
            account = _Account(seconds=record.seconds, excess=record.excess)
            self._accounts[record.cluster][record.submitter] = account
            self._counted_at = record.counted_at
        if self._counted_at is not None:
            for name, cluster in self._clusters.items():
                for user, seconds in _running_seconds(cluster, self._counted_at).items():
                    self._accounts[name][user].charged = seconds
        self.count(now)

    def note_end(self, cluster: str, user: str, machines: int, seconds: float) -> None:
        account = self._accounts[cluster][user]
        account.ended_seconds += machines * seconds
        account.ended_machines += machines

    def count(self, now: float) -> bool:
        """Bring the accounts up to now. Returns whether any machine has been used."""
        elapsed = 0.0 if self._counted_at is None else max(now - self._counted_at, 0.0)
        self._counted_at = now
        used = [self._count(cluster, now, elapsed) for cluster in self._clusters.values()]
        return any(used)

    def divide(self, cluster: Cluster, waiting: Mapping[str, Waiting]) -> dict[str, int]:
        """Return the allotments of the waiting users, in order, or nothing unless several wait."""
        accounts = self._accounts[cluster.name]
        allotted: dict[str, int] = {}
        if len(waiting) > 1:
            held = Counter(task.subjob.job.record.submitted_by for task in cluster.running.values())
            contenders = {
                user: self._contender(user, accounts[user], held[user], waiting.get(user))
                for user in waiting.keys() | held.keys()
            }
            everyone = allot(len(cluster.speeds()), contenders)
            allotted = {user: machines for user, machines in everyone.items() if user in waiting}
        for user in accounts.keys() | waiting.keys():
            accounts[user].waiting = waiting.get(user)
            accounts[user].allotted = allotted.get(user)
        return allotted

    def is_contested(self, cluster: str) -> bool:
        """Whether a user waits there while another waits or runs."""
        active = [each for each in self._accounts[cluster].values() if each.waiting or each.charged]
        return len(active) > 1 and any(each.waiting for each in active)

    def records(self) -> list[UseRecord]:
        return [
            UseRecord(
                user, cluster, each.seconds, each.excess, each.allotted, self._counted_at or 0
            )
            for cluster, accounts in self._accounts.items()
            for user, each in accounts.items()
        ]

    def _contender(
        self, user: str, account: _Account, held: int, waiting: Waiting | None
    ) -> Contender:
        return Contender(
            share=self.share(user),
            wanted=held + (waiting.machines if waiting else 0),
            width=waiting.width if waiting else 1,
            excess=account.excess,
            used=account.seconds,
            is_new=account.is_new and not held,
            is_brisk=account.is_brisk,
        )

    def _count(self, cluster: Cluster, now: float, elapsed: float) -> bool:
        accounts, running = self._accounts[cluster.name], _running_seconds(cluster, now)
        used, contenders = {}, {}
        for user in accounts.keys() | running.keys():
            account = accounts[user]
            # Below 0 if an attempt turns out to have ended before the last count.
            used[user] = account.ended_seconds + running[user] - account.charged
            missed = account.waiting.machines * elapsed if account.waiting else 0.0
            contenders[user] = Contender(self.share(user), wanted=max(used[user], 0.0) + missed)
        fair = fair_parts(sum(max(seconds, 0.0) for seconds in used.values()), contenders)
        fading = 0.5 ** (elapsed / HALF_LIFE_SECONDS)
        for user, seconds in used.items():
            account = accounts[user]
            account.seconds = _unless_tiny(max(account.seconds * fading + seconds, 0.0))
            account.excess = _unless_tiny(account.excess * fading + max(seconds, 0.0) - fair[user])
            account.is_new = not seconds and (account.is_new or not account.waiting)
            account.is_brisk = account.ended_seconds < account.ended_machines * _BRISK_SECONDS
            account.charged = running[user]
            account.ended_seconds = 0.0
            account.ended_machines = 0
            if not (account.seconds or account.excess or account.charged or account.waiting):
                del accounts[user]
        return any(used.values())


def _running_seconds(cluster: Cluster, now: float) -> defaultdict[str, float]:
    """By user. A wide task is there once for each of its machines."""
    seconds = defaultdict[str, float](float)
    for task in cluster.running.values():
        seconds[task.subjob.job.record.submitted_by] += max(now - task.attempt.started_at, 0.0)
    return seconds


def _unless_tiny(seconds: float) -> float:
    return seconds if abs(seconds) > _NOTHING else 0.0
