"""What the converters share: their options, and a log read line by line."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats.delimited import line_too_long
from sigmaq.formats.logs.heads import head_of, holds_data, take_start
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
    time_format: str | None = None
    keep_widths: bool = False


class Run(NamedTuple):
    """Logged work: `cpus` processors busy for `seconds` at a site."""

    job: str  # equal for the runs of one job, which is named by the part before any NUL
    submit: float
    site: str
    seconds: float
    cpus: int = 1
    start: float | None = None
    user: str | None = None
    copies: int = 1  # the elements of an array that one row stands for, which share its `cpus`

    @property
    def width(self) -> int:
        return self.cpus // self.copies


class Line(NamedTuple):
    number: int
    text: str


class SkippedRow(Exception):
    """A well-formed row holds no work to replay. The message is the reason."""


class Log:
    """Lines that hold data, and what became known while they were read."""

    def __init__(self, pieces: Iterable[str], options: Options) -> None:
        """A reader takes one of `lines`, `every_line` and `pieces`, which share their source."""
        self.options = options
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.site_names: dict[str, str] = {}  # by Run.site, where that is only a number
        self.stated_cpus: dict[str, int] = {}  # by Run.site, or "" for the whole installation
        self.stated_by = ""  # the header's field that gave the whole installation's
        self.line_number = 0
        rest = iter(pieces)
        start = take_start(rest)
        self.head = head_of(start)
        self.pieces = chain(start, rest)
        self.every_line = _numbered(self.pieces)
        self.lines = self._filled()
        self._doubts: Counter[str] = Counter()
        self._first_doubts: dict[str, tuple[int, str]] = {}
        self._seen: set[int] = set()

    def rows(
        self, parse: Callable[[Any], Iterable[T]], rows: Iterable[Any] | None = None
    ) -> Iterator[T]:
        """What `parse` makes of each row, by default a line. A malformed one is a ValueError."""
        for row in self.lines if rows is None else rows:
            try:
                parsed = list(parse(row))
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

    def doubt(self, note: str, example: str = "") -> None:
        """Note something about the current row, with `example` in place of any {}.

        Rows with the same note share a line, which shows the first of them.
        """
        self._doubts[note] += 1
        self._first_doubts.setdefault(note, (self.line_number, example))

    def all_notes(self) -> list[str]:
        doubts = []
        for note, count in self._doubts.items():
            line, example = self._first_doubts[note]
            others = f" and {count - 1:,} more" if count > 1 else ""
            doubts.append(f"line {line}{others}: {note.format(quote(example))}")
        return [*doubts, *self.notes]

    def skip_repeat(self, *identity: object) -> None:
        """Exports that overlap hold some rows twice."""
        key = hash(identity)  # of 64 bits, and far smaller than the row
        if key in self._seen:
            raise SkippedRow("repeat of an earlier row")
        self._seen.add(key)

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

    def _filled(self) -> Iterator[str]:
        for line in self.every_line:
            self.line_number = line.number
            if holds_data(line.text):
                yield line.text


def _numbered(pieces: Iterable[str]) -> Iterator[Line]:
    for number, piece in enumerate(pieces, 1):
        if len(piece) > limits.MAX_LINE_LENGTH:
            raise line_too_long()
        yield Line(number, piece.removesuffix("\n"))
