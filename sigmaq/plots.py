"""Pictures of schedules. They need matplotlib: `pip install 'sigmaq[plot]'`."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from sigmaq.errors import InputError, SigmaqError
from sigmaq.model import Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.scheduling.schedule import Schedule

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
except ModuleNotFoundError:
    raise SigmaqError("drawing needs matplotlib: pip install 'sigmaq[plot]'") from None

__all__ = ["comparison", "gantt"]

log = logging.getLogger(__name__)

FORMATS = (".png", ".svg", ".pdf")
# A chart with more jobs than this has no legend, because the colours repeat.
LEGEND_JOBS = 20
# With more bars than this, outlines are left out, because they would hide the colours.
OUTLINED_BARS = 1_500
# With more bars than this, the bars are drawn as a bitmap even in SVG and PDF.
VECTOR_BARS = 20_000
# With more lines between hosts than this, none is drawn, because they would hide the bars.
DRAWN_HOSTS = 60
_UNITS = [("days", 86_400.0), ("hours", 3_600.0), ("minutes", 60.0)]

_Bar = list[tuple[float, float]]


def gantt(workload: Workload, schedule: Schedule, axes: Axes | None = None) -> Axes:
    """Draw a row for each machine and a bar for each task, coloured by job.

    A wide task covers all its machines, and a movable one lies at the cluster where it ran.
    """
    sizes = [len(cluster.machine_speeds) for cluster in workload.clusters]
    spacing = max(0.5, sum(sizes) / 150)
    tops = list(accumulate((size + spacing for size in sizes), initial=0.0))
    axes = axes or _new_axes(12, min(max(3, 1.5 + 0.22 * tops[-1]), 11))
    units = ((name, length) for name, length in _UNITS if schedule.makespan > 5 * length)
    unit, seconds = next(units, ("seconds", 1.0))
    top_of = {cluster.name: top for cluster, top in zip(workload.clusters, tops, strict=False)}
    bars = _bars(schedule, top_of, seconds, 0.08 if tops[-1] < 100 else 0.0)

    # Jobs that end one after another get different hues: tab20 lists each hue dark and then light.
    palette, jobs = colormaps["tab20"], sorted(bars, key=schedule.completion.__getitem__)
    colours = {job: palette((2 * rank + rank // 10 % 2) % 20) for rank, job in enumerate(jobs)}
    shapes = [bar for job in jobs for bar in bars[job]]
    collection = PolyCollection(
        shapes,
        facecolors=[colours[job] for job in jobs for _ in bars[job]],
        edgecolors="white",
        linewidths=0.4 if len(shapes) <= OUTLINED_BARS else 0,
        rasterized=len(shapes) > VECTOR_BARS,
    )
    axes.add_collection(collection)
    axes.set(xlim=(0, 1.01 * schedule.makespan / seconds or 1), xlabel=f"time ({unit})")
    axes.set_ylim(tops[-1] - spacing / 2, -spacing / 2)
    labelled = slice(None, None, len(sizes) // 50 + 1)
    middles = [top + size / 2 for top, size in zip(tops, sizes, strict=False)]
    axes.set_yticks(middles[labelled], [_label(name) for name in top_of][labelled])
    axes.tick_params(axis="y", length=0)
    _draw_dividers(axes, workload, tops, spacing)
    gap = "" if schedule.gap is None else f", at most {schedule.gap:.1%} above the optimum"
    axes.set_title(
        f"{schedule.algorithm}: objective {_number(schedule.objective)}{gap}", loc="left"
    )
    if len(jobs) <= LEGEND_JOBS:
        handles, names = [Patch(color=colours[job]) for job in jobs], map(_label, jobs)
        axes.legend(handles, list(names), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes


def _bars(
    schedule: Schedule, top_of: Mapping[str, float], seconds: float, margin: float
) -> dict[str, list[_Bar]]:
    """The corners of each job's bars.

    `top_of` is each cluster's first row, `seconds` is the length of one unit on the time axis, and
    `margin` is the space above and below a bar, in rows.
    """
    bars = defaultdict(list)
    for placed in schedule.placements:
        left, right, row = placed.start / seconds, placed.end / seconds, top_of[placed.cluster]
        for first, end in _consecutive_ranges(placed.machines):
            top, bottom = row + first + margin, row + end - margin
            bars[placed.job].append([(left, top), (right, top), (right, bottom), (left, bottom)])
    return bars


def _consecutive_ranges(machines: Sequence[int]) -> list[tuple[int, int]]:
    """Group machines into ranges of consecutive numbers, each as (first, one past the last)."""
    runs: list[tuple[int, int]] = []
    for machine in sorted(machines):
        first = runs.pop()[0] if runs and runs[-1][1] == machine else machine
        runs.append((first, machine + 1))
    return runs


def _draw_dividers(axes: Axes, workload: Workload, tops: list[float], spacing: float) -> None:
    """Draw a line between clusters, and a dotted one between hosts unless they are too many."""
    for top in tops[1:-1]:
        axes.axhline(top - spacing / 2, color="0.8", linewidth=0.6)
    borders = [
        top + host.machines[0]
        for cluster, top in zip(workload.clusters, tops, strict=False)
        for host in capacities_of(cluster)[1:]
    ]
    for border in borders if len(borders) <= DRAWN_HOSTS else ():
        axes.axhline(border, color="0.3", linewidth=0.6, linestyle=":")


def comparison(
    values: Mapping[str, float],
    label: str,
    lower_bound: float | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Draw a bar for each algorithm, best first. A bar far longer than the best is cut short."""
    axes = axes or _new_axes(9, 1.3 + 0.4 * len(values))
    names = sorted(values, key=values.__getitem__)
    best = values[names[0]]
    widest = 1.1 * max(value for value in values.values() if value <= 4 * best) or 1.0
    for row, name in enumerate(names):
        value = values[name]
        width, colour = min(value, widest), "#2a6fb0" if value == best else "#a9b8c6"
        axes.barh(row, width, 0.68, color=colour)
        if value > widest:
            axes.plot([0.96 * widest, 0.975 * widest], [row + 0.4, row - 0.4], "w", linewidth=4)
        ratio = f"  ({value / best:,.3f} ×)" if value > best > 0 else ""
        axes.text(width, row, f"  {_number(value)}{ratio}", va="center", fontsize=9)
    if lower_bound:
        axes.axvline(lower_bound, color="0.15", linestyle="--", linewidth=1)
        axes.text(
            lower_bound, -0.62, f"lower bound {_number(lower_bound)}", ha="center", fontsize=9
        )
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=(0, widest), ylim=(len(names) - 0.5, -0.5), xlabel=f"{label}; less is better")
    axes.xaxis.set_major_formatter(lambda value, _: _number(value))
    axes.locator_params(axis="x", nbins=5)
    return axes


def check_destination(path: Path) -> None:
    """Refuse a path that `save` could not use, before any time is spent on planning."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot draw in {path}: end its name with {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")


def save(axes: Axes, path: Path) -> None:
    """Write the figure to `path`, and log each of matplotlib's warnings once."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    try:
        with warnings.catch_warnings(record=True, action="always") as raised:
            figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    others = [each for each in raised if "missing from" not in str(each.message)]
    for message in dict.fromkeys(str(each.message) for each in others):
        log.warning("%s", message)
    # matplotlib warns about each character that the font lacks, so one warning replaces them all.
    if len(others) < len(raised):
        log.warning("the font lacks some of the names' characters: set matplotlib's font.family")


def _new_axes(width: float, height: float) -> Axes:
    axes = Figure(figsize=(width, height), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e4 else f"{value:,.5g}"


def _label(name: str) -> str:
    """Make a job's or cluster's name into a short label that matplotlib will not read as TeX."""
    return (name if len(name) <= 30 else name[:29] + "…").replace("$", r"\$")
