"""Run one workload live, in sigmaq's order and then first come first served, and compare."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

WORKLOAD = Path(__file__).with_name("three-sites.yaml")
STATE = Path(".sigmaq/demo")
TIME_SCALE = 0.025
QUERY = "SELECT batch_id, algorithm, weighted_completion, predicted FROM batch_objective"


def run(algorithm: str) -> dict:
    print(
        f"\nRunning {WORKLOAD.name} under {algorithm}, at {1 / TIME_SCALE:.0f}× speed", flush=True
    )
    flags = ["--algorithm", algorithm, "--time-scale", str(TIME_SCALE), "--state", str(STATE)]
    command = [Path(sys.executable).with_name("sigmaq"), "run", WORKLOAD, *flags, "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def main() -> None:
    shutil.rmtree(STATE, ignore_errors=True)
    auto, fifo = run("auto"), run("fifo")  # the first compiles all that the second needs
    print(f"\n{'seconds until done':<22}{'fifo':>8}{'auto':>8}")
    for job, seconds in sorted(auto["completion"].items(), key=lambda pair: pair[1]):
        print(f"{job:<22}{fifo['completion'][job]:>8.0f}{seconds:>8.0f}")
    print(f"{'weighted sum':<22}{fifo['objective']:>8.0f}{auto['objective']:>8.0f}")
    gain, bound = fifo["objective"] / auto["objective"], auto["lower_bound"]
    print(f"\nMeasured: under auto, weighted completion time is {gain:.1f} times lower.")
    print(f"Certified: no schedule of this workload gets below {bound:.0f}.")
    print(
        f'\nBoth runs are in SQL, in real seconds. Try:\n  sqlite3 -box {STATE}/sigmaq.db "{QUERY}"'
    )


if __name__ == "__main__":
    main()
