"""The coflow benchmark: `ports coflows`, then `id arrival_ms mappers … reducers port:MB…`."""

from collections import Counter
from collections.abc import Iterator

from sigmaq import limits
from sigmaq.formats.logs.heads import first_rows
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import are_numbers, number, whole
from sigmaq.text.wording import quote

_DEFAULT_SITES = 10
_DEFAULT_BANDWIDTH = 128.0  # MB a second: a port of 1 Gbit/s


def read_coflow(log: Log) -> Iterator[Run]:
    """Yield a run for each reducer, as long as its transfer. Neighbouring ports form a site."""
    ports, promised = _read_header(log)
    sites = min(log.options.sites or _DEFAULT_SITES, ports)
    site_of = [f"site-{port * sites // ports}" for port in range(ports)]
    log.stated_cpus = dict(Counter(site_of))
    bandwidth = log.options.bandwidth or _DEFAULT_BANDWIDTH
    found = 0

    def parse(line: str) -> Iterator[Run]:
        nonlocal found
        found += 1
        cells = line.split()
        reducers = _reducers(cells, ports)
        arrival = number(cells[1], "the arrival time", most=1000 * limits.MAX_SECONDS) / 1000
        if not reducers:
            raise SkippedRow("no reducers")
        for port, megabytes in reducers:
            # Some traces count ports from 1, and then the last takes the place of port 0.
            site = site_of[port % ports]
            yield Run(f"{cells[0]}\0{log.line_number}", arrival, site, megabytes / bandwidth)

    yield from log.rows(parse)
    if found != promised:
        log.notes.append(f"the first line promises {promised:,} coflows, but {found:,} follow")


def looks_like_coflow(head: list[str]) -> bool:
    sizes, *rows = first_rows(head) or [[]]
    return len(sizes) == 2 and are_numbers(sizes) and any(":" in cells[-1] for cells in rows)


def _read_header(log: Log) -> tuple[int, int]:
    """Return the numbers of ports and of coflows that the first line states."""
    cells = log.first_line().split()
    if len(cells) != 2:
        raise log.error(f"expected two numbers, `ports coflows`, but found {len(cells)} fields")
    with log.located():
        ports = whole(cells[0], "the number of ports", 1, limits.MAX_MACHINES)
        return ports, whole(cells[1], "the number of coflows")


def _reducers(cells: list[str], ports: int) -> list[tuple[int, float]]:
    """The port and the megabytes of each reducer in a row. Mappers are checked but not used."""
    mappers = whole(cells[2], "the number of mappers") if len(cells) > 2 else 0
    if len(cells) < mappers + 4:
        raise ValueError("the line ends before the number of reducers")
    for cell in cells[3 : mappers + 3]:
        whole(cell, "a mapper's port", most=ports)
    count, entries = whole(cells[mappers + 3], "the number of reducers"), cells[mappers + 4 :]
    if len(entries) != count:
        raise ValueError(f"{count:,} reducers are promised, but {len(entries):,} follow")
    return [_reducer(entry, ports) for entry in entries]


def _reducer(entry: str, ports: int) -> tuple[int, float]:
    port, colon, size = entry.partition(":")
    if not colon:
        raise ValueError(f"a reducer is {quote(entry)}, but must be PORT:MB")
    return whole(port, "a reducer's port", most=ports), number(size, "a reducer's size")
