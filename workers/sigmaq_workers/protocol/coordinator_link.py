"""What the coordinator says to Redis."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import redis

from sigmaq.errors import InputError
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq_workers.protocol.connection import (
    CELERY_PREFIX,
    HEARTBEATS,
    POOL,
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

_PAGE = 16  # as in order.lua
_OLDEST_REDIS = 7
_MOST_READ_BYTES = 64 * 1024  # some 500 outcomes; new jobs wait while a page is recorded

# What a worker may not take. True excludes every task. A mapping gives, for each subjob, True for
# all its tasks or the numbers of the excluded needs.
Exclusions = Literal[True] | Mapping[int, Literal[True] | Collection[int]]


class Demands(NamedTuple):
    movable: bool
    cpus: int
    memory: int
    gpus: int

    @property
    def shape(self) -> Shape:
        return Shape(self.cpus, self.memory, self.gpus)


class OrderEntry(NamedTuple):
    rank: int  # in the cluster's whole order
    subjob: int
    scale: float  # of its tasks' estimates
    demands: Demands | Literal[False] = False  # for a subjob that is movable or wide


class Load(NamedTuple):
    subjob: int
    tasks: list[bytes]
    movable: bool = False


class Allotment(NamedTuple):
    user: int  # a `user_number`
    machines: int


class HostEntry(NamedTuple):
    worker: str
    speeds: Mapping[int, float]  # by machine
    memory: int | None = None
    gpus: int = 0
    ends_at: float | None = None


@dataclass
class Update:
    """A cluster's next order, with the changes to its tasks and machines since the last."""

    lanes: list[list[OrderEntry]]  # by grade or, with `shares`, by user
    caps: list[int]
    loads: list[Load] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    cancelled: list[int] = field(default_factory=list)
    hosts: list[HostEntry] | None = None  # None when they have not changed
    joined: Collection[str] = ()
    vacated: list[int] = field(default_factory=list)
    exclusions: dict[str, Exclusions] = field(
        default_factory=dict
    )  # by worker; empty ones lift the last
    reorders: bool = False  # so that workers give back what they have claimed ahead
    shares: list[Allotment] = field(default_factory=list)  # by lane, if users divide the cluster

    @property
    def has_wide_tasks(self) -> bool:
        return any(each.shape != PLAIN for each in self._demands())

    @property
    def has_movable_tasks(self) -> bool:
        return any(each.movable for each in self._demands())

    def _demands(self) -> set[Demands]:
        return {entry.demands for lane in self.lanes for entry in lane if entry.demands}


class Receipt(NamedTuple):
    seq: int  # every claim made before the update is at or before this report
    idle: list[int]


class Marks(NamedTuple):
    """How far a cluster's state in Redis has come."""

    epoch: int
    version: int
    seq: int


class Times(NamedTuple):
    service: float  # what scripts stamp reports with
    server: float  # on the clock of Redis's host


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
    """The coordinator's operations on Redis. Only one thread may use an instance."""

    def __init__(self, url: str, timeout: float = 5.0) -> None:
        self.connection = Connection(url, timeout)
        self._epoch: int | None = None  # of its latest reset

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

    def time(self) -> Times:
        """Read the clock. This fails while Redis refuses writes."""
        return Times(*map(float, self.connection.run("time", "")))

    def move_clock(self, seconds: float) -> Times:
        """Move the service's time for every script. The server's own clock is left as it is."""
        return Times(*map(float, self.connection.run("time", "", repr(seconds))))

    def reset(
        self, cluster: str, epoch: int, lease: float, roster: Mapping[str, list[int]]
    ) -> None:
        leases = encode({worker: _text(machines) for worker, machines in roster.items()})
        first, self._epoch = self._epoch != epoch, epoch
        about = epoch, self.connection.server(), encode(cluster), repr(lease), leases, int(first)
        if not self.connection.run("reset", cluster, *about):
            raise StaleError(f"another coordinator has published to cluster {cluster!r}")

    def publish(self, cluster: str, epoch: int, version: int, update: Update) -> Receipt:
        changes = {
            "vacated": update.vacated,
            "dropped": update.dropped,
            "unbarred": [
                worker for worker, exclusions in update.exclusions.items() if not exclusions
            ],
            "loads": [(load.subjob, load.movable, len(load.tasks)) for load in update.loads],
            "reorders": update.reorders,
            "wide": update.has_wide_tasks,
            "fields": _fields(update) | {"pooling": str(int(update.has_movable_tasks))},
        }
        tasks = (entry for load in update.loads for entry in load.tasks)
        reply = self.connection.run("publish", cluster, epoch, version, encode(changes), *tasks)
        if reply is None:
            raise StaleError(f"Redis lost the state of cluster {cluster!r}")
        return Receipt(*reply)

    def marks(self, clusters: Sequence[str]) -> list[Marks | None]:
        """None for a cluster whose state is missing, or is not of the pool's epoch."""
        commands = [("HMGET", cluster_key(name), "epoch", "version", "seq") for name in clusters]
        pooled, *rows = self.connection.call_many([("HGET", POOL, "epoch"), *commands])
        return [Marks(*map(int, row)) if all(row) and row[0] == pooled else None for row in rows]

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
    """Decode the messages, skipping unreadable ones so that they do not block the rest."""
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
    fields = {"caps": _text(update.caps), "doomed": _text(update.cancelled)}
    fields["shares"] = _text(update.shares)
    for grade, lane in enumerate(update.lanes):
        for first in range(0, len(lane), _PAGE):
            fields[f"lane:{grade}:{first // _PAGE}"] = _text(lane[first : first + _PAGE])
    for worker, exclusions in update.exclusions.items():
        if exclusions:
            fields[f"barred:{worker}"] = _text(_as_tables(exclusions))
    return fields if update.hosts is None else fields | _host_fields(update.hosts, update.joined)


def _host_fields(hosts: list[HostEntry], joined: Collection[str]) -> dict[str, str]:
    ranked = [
        (number, speed, host.worker, host.ends_at)
        for host in hosts
        for number, speed in host.speeds.items()
    ]
    ranked.sort(key=lambda machine: (-machine[1], machine[0]))
    listed = {host.worker: host._replace(speeds=sorted(host.speeds)) for host in hosts}  # type: ignore[arg-type]
    fields = {
        "hosts": _text(list(listed.values())),
        "speeds": _text(ranked),
        "fastest": _text(max((speed for _, speed, *_ in ranked), default=0)),
    }
    for host in hosts:
        if host.worker in joined:
            fields[f"member:{host.worker}"] = _text(list(host.speeds))
            fields[f"host:{host.worker}"] = _text(listed[host.worker])
            fields |= {f"speed:{number}": _text(speed) for number, speed in host.speeds.items()}
    return fields


def _as_tables(exclusions: Exclusions) -> object:
    """Turn exclusions into tables with text keys, in which a script can look things up."""
    return exclusions is True or {
        str(subjob): needs is True or dict.fromkeys(map(str, needs), True)
        for subjob, needs in exclusions.items()
    }
