"""The two versions of sigmaq, each in processes of its own."""

import json
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks.measuring import ROOT
from benchmarks.report import BenchmarkError, check
from tests.harness.processes import clean_env
from tests.promises.release import RELEASES, Release

*_, LATEST = RELEASES
RELEASED = ROOT / "build" / "released" / LATEST[:7]  # It is kept for its compiled kernels.


class Side:
    """One version, which answers the questions in probes.py."""

    def __init__(self, name, home, env):
        self.name = name
        self.env = clean_env(**env)
        argv = [sys.executable, "-P", "-m", "benchmarks.versions.probes"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(argv, env=self.env, text=True, **pipes)
        self._package = home / "sigmaq"

    def ask(self, probe, **arguments):
        request = json.dumps({"probe": probe, "arguments": arguments}, default=str)
        with suppress(BrokenPipeError):  # then there is no answer either
            print(request, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        check(bool(answer), f"{self.name} gave no answer to {request}: its error is above")
        return json.loads(answer)

    def check_own_code(self):
        found = Path(self.ask("home")).resolve().parent
        check(found == self._package, f"{self.name} runs {found}, and not {self._package}")

    def close(self):
        self._process.kill()
        self._process.communicate()


class Sides(NamedTuple):
    released: Side
    today: Side


@contextmanager
def both_sides():
    RELEASED.mkdir(parents=True, exist_ok=True)
    try:
        release = Release(RELEASED, LATEST)
    except pytest.skip.Exception as lack:
        raise BenchmarkError(f"cannot take the release from git: {lack}") from None
    with (
        closing(Side("the release", RELEASED, release.env(ROOT))) as released,
        closing(Side("this tree", ROOT, {"PYTHONPATH": str(ROOT)})) as today,
    ):
        released.check_own_code()
        today.check_own_code()
        yield Sides(released, today)
