"""OR-Tools CP-SAT on a batch with identical machines: FILE SECONDS, and a hint on standard input.

It runs in a process of its own, because OR-Tools and highspy each bring a build of HiGHS. Each
cluster is one cumulative resource, which spares the solver the choice between equal machines.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

from ortools.sat.python import cp_model

TICKS = 1_000  # in a second; the workloads' durations are whole milliseconds


def solve(workload, hint, seconds):
    hinted = {(p["job"], p["cluster"], p["task"]): _ticks(p["start"]) for p in hint["placements"]}
    horizon = 2 * _ticks(max(hint["completion"].values()))
    model, intervals, costs = cp_model.CpModel(), defaultdict(list), []
    for job in workload["jobs"]:
        completion = model.new_int_var(0, horizon, "")
        model.add_hint(completion, _ticks(hint["completion"][job["name"]]))
        costs.append(job.get("weight", 1) * completion)
        for subjob in job["subjobs"]:
            for task, length in enumerate(map(_ticks, subjob["tasks"])):
                start = model.new_int_var(0, horizon - length, "")
                model.add_hint(start, hinted[job["name"], subjob["cluster"], task])
                model.add(completion >= start + length)
                interval = model.new_fixed_size_interval_var(start, length, "")
                intervals[subjob["cluster"]].append(interval)
    for cluster in workload["clusters"]:
        own = intervals[cluster["name"]]
        model.add_cumulative(own, [1] * len(own), cluster["machines"])
    model.minimize(sum(costs))

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = seconds
    status = solver.solve(model)
    found = status in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return {
        "status": solver.status_name(status).lower(),
        "objective": solver.objective_value / TICKS if found else hint["objective"],
        "lower_bound": solver.best_objective_bound / TICKS,
    }


def _ticks(seconds):
    return round(seconds * TICKS)


if __name__ == "__main__":
    file, seconds = Path(sys.argv[1]), float(sys.argv[2])
    print(json.dumps(solve(json.loads(file.read_text()), json.load(sys.stdin), seconds)))
