"""The data folder, which is not distributed with sigmaq."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarks.report import BenchmarkError

BATCHES = ["yahoo-live", "yahoo-200", "facebook-526", "google-1000", "google-10000"]
ONLINE = ["facebook-online", "google-online", "yahoo-online"]


@dataclass(frozen=True)
class Data:
    folder: Path

    def file(self, relative: str) -> Path:
        path = self.folder / relative
        if not path.exists():
            raise BenchmarkError(
                f"{path} does not exist: --data must name the folder that holds {relative}"
            )
        return path.resolve()

    def workload(self, name: str) -> Path:
        return self.file(f"workloads/{name}.json")

    def reference(self, name: str) -> dict[str, float]:
        """An independent implementation's figure for each algorithm, on one workload."""
        return json.loads(self.workload("reference").read_text())[name]
