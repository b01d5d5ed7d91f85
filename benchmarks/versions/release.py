"""This tree's figures and speed, against the released commit's.

A named algorithm whose figures differ fails the run. `auto` is free to improve, so its
differences are only printed.
"""

from argparse import ArgumentTypeError

from benchmarks.report import check
from benchmarks.versions import speeds
from benchmarks.versions.figures import compare_figures
from benchmarks.versions.sides import both_sides

PARTS = ["figures", "simulation", "replanning", "throughput"]


def add_options(parser):
    parser.add_argument(
        "--part", choices=PARTS, action="append", help="run only this part; repeatable"
    )
    parser.add_argument(
        "--share", type=_share, default=1.0, help="of the jobs and tasks: 0.05 for a quick look"
    )


def run(options):
    parts = options.part or PARTS
    changed = []
    with both_sides() as sides:
        if "figures" in parts:
            changed = compare_figures(sides, options.data, options.share)
        if "simulation" in parts:
            speeds.simulation(sides, options.data, options.share, options.rounds)
        if "replanning" in parts:
            speeds.replanning(sides, options.data, options.share, options.rounds)
        if "throughput" in parts:
            speeds.throughput(sides, options.share, options.rounds)
    check(not changed, f"figures differ from the release's: {', '.join(changed)}")


def _share(text):
    try:
        if 0 < float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text} must be a number above 0, and at most 1")
