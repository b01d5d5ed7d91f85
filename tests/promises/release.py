"""The released commits, taken from git history."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.harness.processes import clean_env, need

# Oldest first, each with the links by which its workers can join.
RELEASES = {
    "11a7e5d99278a918a42573c6bbcc5e959dee0402": ("redis",),
    "d143a79226116a50d578a97aafd78e1679bafbae": ("redis", "gateway"),
}
FIRST = next(iter(RELEASES))
ROOT = Path(__file__).parents[2]
UNCOMPILED = Path(__file__).with_name("uncompiled")

_PACKAGES = ["sigmaq", "sigmaq_cli", "sigmaq_coordinator", "sigmaq_db", "sigmaq_workers"]


class Release:
    def __init__(self, folder, commit=FIRST):
        need(shutil.which("git"), "git")
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        need(archive.returncode == 0, f"commit {commit} in the history (git fetch --unshallow)")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        # The first release has links in .typing that give its folders their import names.
        homes = [".typing"] if commit == FIRST else ["cli", "coordinator", "db", "workers"]
        self._paths = [folder, *(folder / home for home in homes)]
        script = f"for name in {_PACKAGES}: print(__import__(name).__file__)"
        for file in self.python("-c", script).splitlines():
            assert Path(file).is_relative_to(folder), f"{file} is not the release's"

    def env(self, *more_paths):
        """What makes a process import the release, ahead of the checkout."""
        return {"PYTHONPATH": os.pathsep.join(map(str, [*self._paths, *more_paths]))}

    @property
    def protocol(self):
        """The number of its workers' protocol. The first release had none."""
        script = "import sigmaq_workers.protocol.messages as m; print(getattr(m, 'PROTOCOL', 0))"
        return int(self.python("-c", script))

    def python(self, *arguments, env=None):
        argv = [sys.executable, "-P", *map(str, arguments)]
        env = clean_env(**self.env()) | (env or {})
        done = subprocess.run(argv, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout
