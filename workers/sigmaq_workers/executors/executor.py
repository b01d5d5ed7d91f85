"""Runs one machine's attempts, of whichever kind."""

import errno
import os
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from sigmaq.errors import InputError
from sigmaq_workers.executors import shares
from sigmaq_workers.executors.attempt import Attempt, StoppedError
from sigmaq_workers.executors.cache import DamagedParcelError
from sigmaq_workers.executors.calls import Call, WarmChild
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.child.identity import Identity, as_variables
from sigmaq_workers.executors.disk.faults import FULL, FULL_ERRORS
from sigmaq_workers.executors.disk.result_files import ResultFiles
from sigmaq_workers.executors.host import Host
from sigmaq_workers.executors.processes import Child
from sigmaq_workers.executors.spawning import Program
from sigmaq_workers.executors.unpacking import is_packed, unpack
from sigmaq_workers.protocol.messages import Ending
from sigmaq_workers.protocol.needs import need_of
from sigmaq_workers.protocol.parcel_link import NoSuchParcelError

_SUCCEEDED = Ending("succeeded", 0)
# A shell's exit codes for a program that it could not start.
_NOT_EXECUTABLE = 126
_NOT_FOUND = 127
# Exit code 126 or 127 within this time blames the worker, and the task is tried elsewhere. A script
# that ran for longer has done work, which every other worker would repeat.
_STARTING_SECONDS = 10.0
_SHORTAGES = {
    errno.EAGAIN: "processes",
    errno.EMFILE: "open files",
    errno.ENFILE: "open files",
    errno.ENOMEM: "memory",
}


class Executor:
    def __init__(self, host: Host, slot: int, speed: float) -> None:
        self._host = host
        self._slot = slot
        self._speed = speed
        self._pool = host.new_pool()
        self._results = ResultFiles(host.scratch)

    def run(self, attempt: Attempt, machine: int) -> Ending:
        action = attempt.assignment.action
        if "command" not in action and "call" not in action:
            seconds = (attempt.assignment.duration or 0) / (attempt.speed or self._speed)
            return attempt.sleep(seconds) or _SUCCEEDED
        if refusal := self._host.permissions.refusal(need_of(action)):
            return Ending("failed", error=refusal, cause="refused")
        start = partial(self._start, attempt, machine)
        try:
            if is_packed(action):
                unpack_it = partial(unpack, attempt, self._host)
                ending = self._host.disk_faults.run_unpacked(attempt, unpack_it, start)
            else:
                ending = start()
        except StoppedError as stop:
            return stop.ending
        except (NoSuchParcelError, InputError) as error:
            return Ending("failed", error=storable(str(error)), cause="permanent")
        except DamagedParcelError as error:
            return Ending("lost", error=str(error))
        except OSError as error:
            return self._could_not_start(error, attempt)
        finally:
            if attempt.memory:
                self._host.release(attempt)
        if attempt.cpu_seconds is not None:
            ending = attempt.with_usage(ending)
        if attempt.stdout.size or attempt.stderr.size:
            return ending._replace(stdout=attempt.stdout.text(), stderr=attempt.stderr.text())
        return ending

    def close(self) -> None:
        self._pool.retire()

    def _start(self, attempt: Attempt, machine: int) -> Ending:
        run = self._run_command if "command" in attempt.assignment.action else self._run_call
        try:
            ending = run(attempt, self._identity(attempt, machine))
        except OSError as error:
            ending = self._could_not_start(error, attempt)
        return self._host.disk_faults.review_failure(attempt, ending)

    def _could_not_start(self, error: OSError, attempt: Attempt) -> Ending:
        if error.errno in _SHORTAGES:
            self._pool.retire()
        reason = _reason(error, self._folder(attempt.assignment.action))
        code = _NOT_FOUND if isinstance(error, FileNotFoundError) else _NOT_EXECUTABLE
        return Ending("failed", code, storable(f"could not start: {reason}"), "unfit")

    def _identity(self, attempt: Attempt, machine: int) -> Identity:
        assignment = attempt.assignment
        return (
            assignment.job,
            assignment.job_name,
            self._host.cluster,
            machine,
            self._slot,
            assignment.task,
            assignment.task_count,
            assignment.attempt,
        )

    def _run_command(self, attempt: Attempt, identity: Identity) -> Ending:
        action = attempt.assignment.action
        command = action["command"]
        argv = ["/bin/sh", "-c", command] if isinstance(command, str) else command
        result = self._results.new_path()
        self._host.make_way(attempt)
        child = self._spawn(argv, attempt, as_variables(identity) | {"SIGMAQ_RESULT": result})
        under_way_at = time.monotonic() + _STARTING_SECONDS
        child.watch(attempt)
        deletes_its_own = partial(self._host.disk_faults.deletes_its_own_files, attempt)
        ending = self._results.take(child.finish(attempt), deletes_its_own)
        if ending.state == "failed" and ending.exit_code in (_NOT_EXECUTABLE, _NOT_FOUND):
            usual = "not found" if ending.exit_code == _NOT_FOUND else "not executable"
            reason = attempt.stderr.last_line() or f"a program is {usual}"
            ending = ending._replace(error=storable(f"{ending.error}: {reason}"))
            if time.monotonic() < under_way_at:
                return ending._replace(cause="unfit")
        return ending

    def _run_call(self, attempt: Attempt, identity: Identity) -> Ending:
        call = Call(attempt, identity)
        pool = self._host.gpu_pool if attempt.devices else self._pool
        while True:
            child = pool.take(call)
            if attempt.devices or attempt.memory:
                self._host.make_way(attempt)
            child = child or self._new_child(call)
            try:
                ending = child.run(call)
            except BaseException:
                child.close()
                raise
            pool.put(child)
            if ending and not (child.import_failed and self._retire_rivals(call, ending)):
                return ending
            attempt.forget_output()

    def _retire_rivals(self, call: Call, ending: Ending) -> bool:
        """After a failed import, close idle children of the package, and say if there were any.

        Such a child may hold the port, lock or GPU that the import needs.
        """
        return not ending.cause and self._pool.retire(lambda child: child.package == call.package)

    def _new_child(self, call: Call) -> WarmChild:
        host = self._host
        action = call.attempt.assignment.action
        if not call.attempt.devices:  # each device has one child at most
            self._pool.make_room(host.children_per_machine())
        folder = str(Path(host.folder, action.get("cwd", "")))
        # A task's own folders would let it put any file in the place of an allowed module.
        own_folders = [action.get("files"), folder if "cwd" in action else None]
        import_path = list(filter(None, own_folders)) if host.permissions.any_module else []
        setup = {
            "allowed": list(host.permissions.modules),
            "import_path": [*import_path, *host.import_path],
            "folder": folder,
            "entered": self._folder(action) is not None,
        }
        variables = as_variables(call.identity)
        return WarmChild(
            call, setup, lambda argv, fds: self._spawn(argv, call.attempt, variables, fds)
        )

    def _spawn(
        self,
        argv: Sequence[str],
        attempt: Attempt,
        variables: dict[str, str],
        pass_fds: Sequence[int] = (),
    ) -> Child:
        host = self._host
        env = shares.environment(host.env, attempt, host.threads_per_machine) | variables
        program = Program(argv, env, self._folder(attempt.assignment.action), pass_fds)
        is_warm = "call" in attempt.assignment.action
        return Child(program, host.guardian(), host.stop_review, is_warm)

    def _folder(self, action: dict[str, Any]) -> str | None:
        """Return the task's working folder, or None to inherit the worker's.

        The worker's folder is entered by its path, as it may have been replaced since the start.
        None is returned only if that path can no longer be entered.
        """
        if "cwd" in action:
            return str(Path(self._host.folder, action["cwd"]))
        return self._host.folder if os.access(self._host.folder, os.X_OK) else None


def _reason(error: OSError, folder: str | None) -> str:
    """Why a task could not start."""
    if error.errno in _SHORTAGES:
        return f"the worker is out of {_SHORTAGES[error.errno]} ({error.strerror})"
    if error.errno in FULL_ERRORS:
        return FULL
    if error.errno == errno.E2BIG:
        return (
            "the command and its environment are over this system's limit of "
            f"{os.sysconf('SC_ARG_MAX'):,} bytes, or one string is over 128 KiB: "
            "pass large data with `files`"
        )
    if error.filename:
        kind = "folder" if error.filename == folder else "program"
        return f"the {kind} {error.filename}: {error.strerror}"
    return str(error)
