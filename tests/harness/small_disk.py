"""A small file system that only a test's own processes see."""

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.harness.deployment import CoordinatorProcess
from tests.harness.processes import Process, need

_MOUNT = 'mount -t tmpfs -o size="$1" small "$2" && echo mounted && exec cat'


class SmallDisk:
    """A tmpfs at `folder`, in a mount namespace that lasts until `close`."""

    def __init__(self, folder, size):
        need(shutil.which("unshare") and shutil.which("nsenter"), "unshare and nsenter")
        folder.mkdir()
        self.folder = folder
        argv = ["unshare", "--map-root-user", "--mount", "sh", "-c", _MOUNT, "-", str(size), folder]
        self._holder = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not (mounted := self._holder.stdout.readline()):
            self.close()
        need(mounted, "permission to mount a tmpfs in a namespace of its own")
        self.outside = Path(f"/proc/{self._holder.pid}/root{folder}")  # the test's own way in

    @property
    def free(self):
        return shutil.disk_usage(self.outside).free

    def fill(self):
        """Take all the room that is left, as another program might."""
        with suppress(OSError), (self.outside / "filler").open("ab", buffering=0) as filler:
            while True:
                filler.write(os.urandom(2**16))
        assert self.free == 0

    def coordinator(self, flags, log, env, cwd):
        """A coordinator that sees the disk. It has yet to be started."""
        process = _UnforkedCoordinator(flags, log, env, cwd)
        target = f"--target={self._holder.pid}"
        process.argv[:0] = ["nsenter", target, "--user", "--mount", "--preserve-credentials"]
        return process

    def close(self):
        self._holder.communicate()


class _UnforkedCoordinator(CoordinatorProcess):
    _launch = Process._launch
