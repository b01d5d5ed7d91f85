"""`auto` in 1 s, against a minute of OR-Tools CP-SAT."""

import json

from benchmarks.measuring import apart
from benchmarks.report import table
from sigmaq import plan
from sigmaq.scheduling.api import prepare

OUR_SECONDS, THEIR_SECONDS = 1, 60


def run(options):
    file = options.data.workload("yahoo-200")
    prepare("auto")
    ours = plan(file, time_limit=OUR_SECONDS)
    hint = json.dumps(plan(file, "wspt").to_dict())
    theirs = apart("benchmarks.batches.cp_sat_solver", file, THEIR_SECONDS, given=hint)
    table(
        "Against OR-Tools CP-SAT with the wspt schedule as a hint, on yahoo-200",
        ["", f"`auto` in {OUR_SECONDS} s", f"CP-SAT in {THEIR_SECONDS} s ({theirs['status']})"],
        [
            ("objective", f"{ours.objective:,.0f}", f"{theirs['objective']:,.0f}"),
            ("lower bound", f"{ours.lower_bound:,.0f}", f"{theirs['lower_bound']:,.0f}"),
        ],
    )
