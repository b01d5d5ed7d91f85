"""What the converters share: their options, and a log read line by line."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from sigmaq.errors import InputError
from sigmaq.model import Cluster
from sigmaq.text.wording import quote

T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    """How to map a log to a workload. None stands for the format's default: see docs/logs.md."""

    machines: int | None = None
    clusters: Sequence[Cluster] = ()
    load: float | None = None
    sites: int | None = None
    site_by: str | None = None
    batch_window: float | None = None
    cpus_per_machine: int | None = None
    bandwidth: float | None = None
    columns: str | None = None
    max_jobs: int | None = None
    seed: int = 0
    skip_malformed: bool = False
    encoding: str | None = None


class Run(NamedTuple):
    """Logged work: `cpus` processors busy for `seconds` at a site."""

    job: str  # equal for the runs of one job, which is named by the part before any NUL
    submit: float
    site: str
    seconds: float
    cpus: int = 1
    start: float | None = None
    user: str | None = None


class SkippedRow(Exception):
    """A well-formed row holds no work to replay. The message is the reason."""


class Log:
    """Lines that hold data, and what became known while they were read."""

    def __init__(self, lines: Iterable[str], options: Options) -> None:
        self.options = options
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.site_names: dict[str, str] = {}  # by Run.site, where that is only a number
        self.stated_cpus: dict[str, int] = {}  # by Run.site, or "" for the whole installation
        self.line_number = 0
        self.lines = self._filled(lines)

    def rows(self, parse: Callable[[str], Iterable[T]], lines: Iterable[str] = ()) -> Iterator[T]:
        """What `parse` makes of each line. It raises ValueError if one is malformed."""
        for line in lines or self.lines:
            try:
                parsed = list(parse(line))
            except SkippedRow as reason:
                self.skipped[str(reason)] += 1
            except ValueError as problem:
                if not self.options.skip_malformed:
                    raise self.error(f"{problem} (--skip-malformed skips such lines)") from None
                if not self.skipped["malformed"]:
                    self.notes.append(f"first malformed {self.error(str(problem))}")
                self.skipped["malformed"] += 1
            else:
                yield from parsed

    def first_line(self) -> str:
        for line in self.lines:
            return line
        raise InputError("it is empty")

    @contextmanager
    def located(self) -> Iterator[None]:
        """Give the current line's number to a ValueError."""
        try:
            yield
        except InputError:
            raise
        except ValueError as problem:
            raise self.error(str(problem)) from None

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.line_number}: {problem}")

    def _filled(self, lines: Iterable[str]) -> Iterator[str]:
        for self.line_number, line in enumerate(lines, 1):
            if line and not line.isspace() and not line.lstrip().startswith("#"):
                yield line


def number(text: str, field: str, least: float = 0, most: float = math.inf) -> float:
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{field} is {quote(text)}, but must be a number")
    if not least <= value <= most:
        bound = f"at least {least:,.0f}" if value < least else f"at most {most:,.0f}"
        raise ValueError(f"{field} is {quote(text)}, but must be {bound}")
    return value


def whole(text: str, field: str, least: float = 0, most: float = math.inf) -> int:
    value = number(text, field, least, most)
    if not value.is_integer():
        raise ValueError(f"{field} is {quote(text)}, but must be a whole number")
    return int(value)
