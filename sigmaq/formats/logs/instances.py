"""Benchmark instances from the scheduling literature. All their jobs are released at 0."""

from itertools import chain
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats.logs.heads import first_rows
from sigmaq.formats.logs.log import Log
from sigmaq.formats.logs.numbers import are_numbers, number, whole

Data = dict[str, Any]


def read_open_shop(log: Log) -> Data:
    """Concurrent open shop: `machines jobs`, then for each job its time on each machine."""
    with log.located():
        machines, count = _open_shop_size(log.first_line().split())
        rows = [_open_shop_row(line.split(), machines) for line in log.lines]
    if len(rows) != count:
        raise log.error(f"the first line promises {count:,} jobs, but {len(rows):,} follow")
    jobs = [{"name": f"j{j}", "subjobs": subjobs} for j, subjobs in enumerate(rows) if subjobs]
    log.skipped.update("no work on any machine" for subjobs in rows if not subjobs)
    return {"clusters": [{"name": f"m{m}", "machines": 1} for m in range(machines)], "jobs": jobs}


def looks_like_open_shop(head: list[str]) -> bool:
    sizes, *rows = first_rows(head) or [[]]
    if len(sizes) != 2 or not are_numbers(sizes) or not rows:
        return False
    return all(len(cells) == float(sizes[0]) and are_numbers(cells) for cells in rows)


def _open_shop_size(cells: list[str]) -> tuple[int, int]:
    if len(cells) != 2:
        raise ValueError(f"expected two numbers, `machines jobs`, but found {len(cells)} fields")
    machines = whole(cells[0], "the number of machines", 1, limits.MAX_CLUSTERS)
    return machines, whole(cells[1], "the number of jobs", 1, limits.MAX_JOBS)


def _open_shop_row(cells: list[str], machines: int) -> list[Data]:
    if len(cells) != machines:
        raise ValueError(f"expected a time for each of {machines} machines, but found {len(cells)}")
    times = [number(cell, "a time", most=limits.MAX_SECONDS) for cell in cells]
    return [{"cluster": f"m{m}", "tasks": [time]} for m, time in enumerate(times) if time]


def looks_like_tardiness(head: list[str]) -> bool:
    cells = " ".join(head).split()
    return bool(cells) and are_numbers(cells) and len(cells) == 1 + 3 * float(cells[0])


def read_tardiness(log: Log) -> Data:
    """Weighted tardiness on identical machines: n, then n times, n weights and n due dates."""
    if log.options.machines is None:
        raise InputError("tardiness files do not say how many machines there are: add --machines M")
    cells = (cell for line in chain([log.first_line()], log.lines) for cell in line.split())
    with log.located():
        count = whole(next(cells), "the number of jobs", 1, limits.MAX_JOBS)
        values = [number(cell, "a value", most=limits.MAX_SECONDS) for cell in cells]
    if len(values) != 3 * count:
        raise log.error(
            f"{count:,} jobs need {3 * count:,} numbers (times, weights and due dates), "
            f"but {len(values):,} follow"
        )
    jobs = [
        {
            "name": f"j{j}",
            "weight": values[count + j],
            "due": values[2 * count + j],
            "subjobs": [{"cluster": "shop", "tasks": [values[j]]}],
        }
        for j in range(count)
    ]
    return {"clusters": [{"name": "shop", "machines": log.options.machines}], "jobs": jobs}
