"""What the coordinator says to Redis."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import redis

from sigmaq.errors import InputError
from sigmaq_workers.protocol.connection import (
    CELERY_PREFIX,
    HEARTBEATS,
    REPORTS,
    Connection,
    cluster_key,
)
from sigmaq_workers.protocol.messages import (
    Hello,
    LinkError,
    Report,
    StaleError,
    decode_hello,
    decode_report,
    encode,
)

log = logging.getLogger(__name__)

_T = TypeVar("_T")

_PAGE = 16  # as in prelude.lua
_OLDEST_REDIS = 7
_MOST_READ_BYTES = 8 * 2**20

# What a worker may not take: anything, or else of some subjobs everything or certain needs.
Bars = Literal[True] | Mapping[int, Literal[True] | Collection[int]]


class OrderEntry(NamedTuple):
    rank: int  # in the cluster's whole order
    subjob: int
    scale: float  # of its tasks' estimates


class MachineEntry(NamedTuple):
    number: int
    speed: float
    worker: str


@dataclass
class Update:
    """A cluster's next order, with the changes to its tasks and machines since the last."""

    lanes: list[list[OrderEntry]]  # by grade
    caps: list[int]
    loads: list[tuple[int, list[bytes]]] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    doomed: list[int] = field(default_factory=list)
    machines: list[MachineEntry] | None = None  # None when they have not changed
    joined: Mapping[str, list[int]] = field(default_factory=dict)
    vacated: list[int] = field(default_factory=list)
    bars: dict[str, Bars] = field(default_factory=dict)  # by worker; empty ones lift the last


class Receipt(NamedTuple):
    seq: int  # every claim made before the update is at or before this report
    idle: list[int]


class Marks(NamedTuple):
    """How far a cluster's state in Redis has come."""

    epoch: int
    version: int
    seq: int


class Heartbeat(NamedTuple):
    hello: Hello
    text: bytes  # as the worker wrote it


class Page(NamedTuple):
    """The front of the report stream."""

    reports: list[Report]
    last_id: bytes | None
    more: bool
    nudged: bool  # another coordinator has put notices in SQL
    summoned: bool  # a worker is new, or has found the state unsound


class CoordinatorLink:
    """For one thread."""

    def __init__(self, url: str, timeout: float = 5.0) -> None:
        self.connection = Connection(url, timeout)

    def check_server(self) -> None:
        try:
            version = self.connection.info("server").get("redis_version")
        except LinkError as error:
            if isinstance(error.__cause__, redis.AuthenticationError):
                raise InputError(
                    "Redis refused the login: check the user and password in --redis"
                ) from None
            raise
        if version and int(version.split(".")[0]) < _OLDEST_REDIS:
            raise InputError(f"Redis {version} is too old: use Redis {_OLDEST_REDIS}+ or Valkey")
        policy = self.connection.info("memory").get("maxmemory_policy", "noeviction")
        if policy != "noeviction":
            log.warning(
                "Redis may evict keys (maxmemory-policy is %s). Nothing will be lost, but work "
                "pauses after each eviction: set maxmemory-policy to noeviction",
                policy,
            )

    def time(self) -> float:
        """Redis's clock. This fails while Redis refuses writes."""
        return float(self.connection.run("time", ""))

    def reset(
        self, cluster: str, epoch: int, lease: float, roster: Mapping[str, list[int]]
    ) -> None:
        leases = encode({worker: _text(machines) for worker, machines in roster.items()})
        about = epoch, self.connection.server(), encode(cluster), repr(lease), leases
        if not self.connection.run("reset", cluster, *about):
            raise StaleError(f"another coordinator has published to cluster {cluster!r}")

    def publish(self, cluster: str, epoch: int, version: int, update: Update) -> Receipt:
        changes = {
            "vacated": update.vacated,
            "dropped": update.dropped,
            "unbarred": [worker for worker, bars in update.bars.items() if not bars],
            "loads": [(subjob, len(entries)) for subjob, entries in update.loads],
            "fields": _fields(update),
        }
        tasks = (entry for _, entries in update.loads for entry in entries)
        reply = self.connection.run("publish", cluster, epoch, version, encode(changes), *tasks)
        if reply is None:
            raise StaleError(f"Redis lost the state of cluster {cluster!r}")
        return Receipt(*reply)

    def marks(self, clusters: Sequence[str]) -> list[Marks | None]:
        commands = [("HMGET", cluster_key(name), "epoch", "version", "seq") for name in clusters]
        rows = self.connection.call_many(commands) if commands else []
        return [Marks(*map(int, row)) if all(row) else None for row in rows]

    def heartbeats(self) -> dict[str, Heartbeat]:
        texts = self.connection.call("HVALS", HEARTBEATS)
        heard = _readable(lambda text: Heartbeat(decode_hello(text), text), texts)
        return {heartbeat.hello.id: heartbeat for heartbeat in heard}

    def expel(self, cluster: str, epoch: int, worker: str, queue: str, last: bytes | None) -> bool:
        """Take a worker out, unless its latest heartbeat is no longer `last`, if that is given."""
        unless = () if last is None else (last,)
        reply = self.connection.run("leave", cluster, epoch, worker, CELERY_PREFIX + queue, *unless)
        return bool(reply)

    def read(self, limit: int) -> Page:
        last_id, more, *entries = self.connection.run("read", "", limit, _MOST_READ_BYTES)
        kinds, texts = entries[::2], entries[1::2]
        reports = (text for kind, text in zip(kinds, texts, strict=True) if kind == b"report")
        return Page(
            reports=_readable(decode_report, reports),
            last_id=last_id or None,
            more=bool(more),
            nudged=b"nudge" in kinds,
            summoned=b"summon" in kinds,
        )

    def acknowledge(self, last_id: bytes, epoch: int, recorded: Mapping[str, int]) -> None:
        """Forget the reports that are now in SQL, and let workers do the same."""
        milliseconds, _, counter = last_id.partition(b"-")
        self.connection.call("XTRIM", REPORTS, "MINID", b"%b-%d" % (milliseconds, int(counter) + 1))
        for cluster, seq in recorded.items():
            self.connection.run("acknowledge", cluster, epoch, seq)

    def wait_for_reports(self, seconds: float) -> bool:
        wait = ("XREAD", "COUNT", 1, "BLOCK", int(seconds * 1000), "STREAMS", REPORTS, 0)
        return bool(self.connection.call(*wait))

    def nudge(self) -> None:
        """Tell the planning coordinator that SQL has news."""
        self.connection.call("XADD", REPORTS, "*", "nudge", "")


def _readable(decode: Callable[[bytes], _T], messages: Iterable[bytes]) -> list[_T]:
    """One message from another program or release must not block all that follow it."""
    decoded = []
    for message in messages:
        try:
            decoded.append(decode(message))
        except (ValueError, TypeError):
            log.warning("skipped a message that cannot be read: is a worker on another release?")
    return decoded


def _text(value: object) -> str:
    return encode(value).decode()


def _fields(update: Update) -> dict[str, str]:
    fields = {"caps": _text(update.caps), "doomed": _text(update.doomed)}
    for grade, lane in enumerate(update.lanes):
        for first in range(0, len(lane), _PAGE):
            fields[f"lane:{grade}:{first // _PAGE}"] = _text(lane[first : first + _PAGE])
    for worker, machines in update.joined.items():
        fields[f"member:{worker}"] = _text(machines)
    for worker, bars in update.bars.items():
        if bars:
            fields[f"barred:{worker}"] = _text(_as_tables(bars))
    if update.machines is not None:
        ranked = sorted(update.machines, key=lambda machine: (-machine.speed, machine.number))
        fields["speeds"] = _text(ranked)
        fields["fastest"] = _text(ranked[0].speed if ranked else 0)
        fields.update({f"speed:{machine.number}": _text(machine.speed) for machine in ranked})
    return fields


def _as_tables(bars: Bars) -> object:
    """In the form that a script can look things up in."""
    return bars is True or {
        str(subjob): needs is True or dict.fromkeys(map(str, needs), True)
        for subjob, needs in bars.items()
    }
