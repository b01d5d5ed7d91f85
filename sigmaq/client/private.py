"""`sigmaq.local()`: a client with a stack of its own."""

import atexit
import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import IO, Any, cast

from sigmaq.client.client import Client
from sigmaq.client.jobs import UNFINISHED
from sigmaq.errors import SigmaqError
from sigmaq.host_resources import usable_cpus
from sigmaq.model import Cluster, Host, validate
from sigmaq.text.wording import counted

log = logging.getLogger("sigmaq.client")

_STOP_SECONDS = 30.0
_COUNTING_SECONDS = 10.0
_Host = Host | Mapping[str, Any]


def local(**clusters: int | Sequence[float] | _Host | Sequence[_Host]) -> Client:
    """Start a private stack on this machine, and return a client of it.

    Each keyword is a cluster, with its number of machines, their speeds, or its hosts, such as
    `{"machines": 4, "memory": "8G", "gpus": 2}`. With none, there is one with a machine for each
    CPU that this process may use. The stack stops when the client is closed or Python exits.
    """
    sizes = clusters or {"local": usable_cpus()}
    return _LocalClient([_cluster(name, size) for name, size in sizes.items()])


def _cluster(name: str, size: Any) -> Cluster:
    if isinstance(size, Host | Mapping):
        size = [size]
    if isinstance(size, str) or not isinstance(size, Iterable):
        return validate(Cluster, {"name": name, "machines": size})
    entries = list(size)
    if any(isinstance(entry, Host | Mapping) for entry in entries):
        return Cluster(name=name, hosts=entries)
    return Cluster(name=name, speeds=entries)


class _LocalClient(Client):
    """A client that starts a stack in a child process, and stops the stack when it is closed."""

    def __init__(self, clusters: list[Cluster]) -> None:
        self._owner = os.getpid()
        self._folder = os.getcwd()  # noqa: PTH109  it is compared at every submission
        self._path = list(sys.path)
        self._stack = subprocess.Popen(
            [sys.executable, "-P", "-m", "sigmaq_cli.stack.private"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # Ctrl-C in a notebook or a shell ends only the statement
        )
        try:
            super().__init__(**self._await_stack(clusters))
        except BaseException:
            self._stop_stack()
            raise
        atexit.register(self.close)

    def close(self) -> None:
        """Stop the stack, and with it any job that is left. A forked child only disconnects."""
        atexit.unregister(self.close)
        if os.getpid() != self._owner:
            super().close()
            return
        with ExitStack() as closing:
            closing.callback(self._stop_stack)
            closing.callback(super().close)
            if self._stack.poll() is None:
                self._warn_of_unfinished_jobs()

    def _warn_of_unfinished_jobs(self) -> None:
        if self._hub:
            self._hub.finish_sending()
        api = self._api.limited(_COUNTING_SECONDS, retry_for=0.0)
        try:
            count = api.get("/v1/jobs", state=UNFINISHED, limit=1)["total"]
        except SigmaqError as error:
            log.warning("the local stack stops, and any unfinished jobs are dropped: %s", error)
            return
        if count:
            log.warning(
                "the local stack stops with %s, which will not run to the end: wait for results "
                "before closing the client or leaving Python",
                counted(count, "unfinished job"),
            )

    def _task_defaults(self) -> dict[str, Any]:
        """The `env` and `cwd` that give tasks this process's present import path and folder.

        The workers keep the path and folder that this process had when they started, so only
        changes since then are returned.
        """
        changes: dict[str, Any] = {}
        if sys.path != self._path:
            added = _absolute(entry for entry in sys.path if entry not in self._path)
            inherited = filter(None, [os.environ.get("PYTHONPATH")])
            changes["env"] = {"PYTHONPATH": os.pathsep.join([*added, *inherited])}
        with suppress(FileNotFoundError):
            if (folder := os.getcwd()) != self._folder:  # noqa: PTH109
                changes["cwd"] = folder
        return changes

    def _await_stack(self, clusters: list[Cluster]) -> dict[str, Any]:
        """Send the stack its configuration, and return the arguments for `Client` once it is up."""
        order = {
            "parent": self._owner,
            "clusters": [cluster.to_dict() for cluster in clusters],
            "import_path": _absolute(self._path),
        }
        with suppress(BrokenPipeError):
            cast(IO[bytes], self._stack.stdin).write(json.dumps(order).encode() + b"\n")
        with cast(IO[bytes], self._stack.stdout) as answers:
            # Other lines are skipped, as start-up code such as sitecustomize may print too.
            line = next((line for line in answers if line.startswith(b'{"')), None)
        answer: dict[str, Any] = json.loads(line) if line else {"error": "see standard error"}
        if "error" in answer:
            raise SigmaqError(f"the local stack did not start: {answer['error']}")
        return answer

    def _stop_stack(self) -> None:
        with suppress(BrokenPipeError, ValueError), cast(IO[bytes], self._stack.stdin) as orders:
            # Closing the pipe would not stop the stack while a forked child holds it open.
            orders.write(b"stop\n")
        try:
            self._stack.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._stack.kill()  # The stack's guardian process then ends its other processes.
            self._stack.wait()


def _absolute(path: Iterable[object]) -> list[str]:
    return [os.path.abspath(entry) for entry in path if isinstance(entry, str)]  # noqa: PTH100
