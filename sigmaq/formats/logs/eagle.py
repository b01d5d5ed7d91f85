"""The traces of the Hawk and Eagle simulators: `arrival tasks mean d1 … dn` for each job."""

from collections.abc import Iterator
from itertools import accumulate
from random import Random

from sigmaq import limits
from sigmaq.formats.logs.heads import first_rows
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import are_numbers, number, whole

_DEFAULT_SITES = 10


def read_eagle(log: Log) -> Iterator[Run]:
    """Yield a run for each task, at a synthetic site.

    The traces have no sites, so each job ranks the sites at random, and a task goes to the site of
    rank k with a probability proportional to 1/k².
    """
    sites = [f"site-{index}" for index in range(log.options.sites or _DEFAULT_SITES)]
    shares = list(accumulate(1 / rank**2 for rank in range(1, len(sites) + 1)))
    random = Random(log.options.seed)

    def parse(line: str) -> Iterator[Run]:
        arrival, durations = _parse(line.split())
        job, ranked = f"j{log.line_number}", random.sample(sites, len(sites))
        places = random.choices(ranked, cum_weights=shares, k=len(durations))
        for site, seconds in zip(places, durations, strict=True):
            yield Run(job, arrival, site, seconds)

    if len(sites) > 1:
        log.notes.append(f"the trace has no sites, so these are synthetic (--sites {len(sites)})")
    return log.rows(parse)


def looks_like_eagle(head: list[str]) -> bool:
    rows = first_rows(head)
    return bool(rows) and all(
        len(cells) >= 3 and are_numbers(cells) and float(cells[1]) == len(cells) - 3
        for cells in rows
    )


def _parse(cells: list[str]) -> tuple[float, list[float]]:
    """Return a row's arrival time and its tasks' durations."""
    if len(cells) < 3:
        raise ValueError(f"expected `arrival tasks mean durations…`, but found {len(cells)} fields")
    arrival = number(cells[0], "the arrival time", most=limits.MAX_SECONDS)
    count = whole(cells[1], "the number of tasks")
    number(cells[2], "the mean duration")
    if len(cells) - 3 != count:
        raise ValueError(f"{count:,} durations are promised, but {len(cells) - 3:,} follow")
    if not count:
        raise SkippedRow("no tasks")
    return arrival, [number(cell, "a duration", most=limits.MAX_SECONDS) for cell in cells[3:]]
