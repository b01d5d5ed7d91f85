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

    # Runs with equal `job` form one job. The text before any NUL is the job's name, and the text
    # after it keeps apart jobs that have the same name.
    job: str
    submit: float
    site: str
    seconds: float
    cpus: int = 1
    start: float | None = None
    user: str | None = None
    # One row may stand for several elements of a job array. `cpus` is then their total.
    copies: int = 1

    @property
    def width(self) -> int:
        """The CPUs of one element of the array, or of the whole run if it is not an array."""
        return self.cpus // self.copies


class Line(NamedTuple):
    number: int
    text: str


class SkippedRow(Exception):
    """A well-formed row holds no work to replay. The message is the reason."""


class Log:
    """A log that is being read, with the notes and counts of skipped rows gathered so far.

    A reader uses just one of three iterators, since they consume the same source: `pieces` has the
    raw text, `every_line` the numbered lines, and `lines` those that are neither blank nor
    comments. `head` is a copy of the first lines, and consumes nothing.
    """

    def __init__(self, pieces: Iterable[str], options: Options) -> None:
        self.options = options
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.site_names: dict[str, str] = {}  # by Run.site, where that is only a number
        self.stated_cpus: dict[str, int] = {}  # by Run.site, or "" for the whole installation
        self.stated_by = ""  # the header's field that gave stated_cpus[""], such as MaxProcs
        self.line_number = 0
        rest = iter(pieces)
        start = take_start(rest)
        self.head = head_of(start)
        self.pieces = chain(start, rest)
        self.every_line = _numbered(self.pieces)
        self.lines = self._filled()
        self._row_notes: Counter[str] = Counter()
        self._first_examples: dict[str, tuple[int, str]] = {}
        self._seen: set[int] = set()

    def rows(
        self, parse: Callable[[Any], Iterable[T]], rows: Iterable[Any] | None = None
    ) -> Iterator[T]:
        """Yield what `parse` makes of each of `rows`, which are by default the lines with data.

        `parse` raises SkippedRow for a row without work, and ValueError for a malformed row. A
        malformed row stops the conversion, unless --skip-malformed is given.
        """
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

    def note_row(self, note: str, example: str = "") -> None:
        """Add a note about the current row, with `example` in place of any {}.

        Rows with the same note are reported together, with the line and the example of the first.
        """
        self._row_notes[note] += 1
        self._first_examples.setdefault(note, (self.line_number, example))

    def all_notes(self) -> list[str]:
        row_notes = []
        for note, count in self._row_notes.items():
            line, example = self._first_examples[note]
            others = f" and {count - 1:,} more" if count > 1 else ""
            row_notes.append(f"line {line}{others}: {note.format(quote(example))}")
        return [*row_notes, *self.notes]

    def skip_repeat(self, *identity: object) -> None:
        """Raise SkippedRow if an earlier row had this identity, as happens when exports overlap."""
        # Only a 64-bit hash is kept, since whole rows would take far more memory.
        key = hash(identity)
        if key in self._seen:
            raise SkippedRow("repeat of an earlier row")
        self._seen.add(key)

    def first_line(self) -> str:
        for line in self.lines:
            return line
        raise InputError("it is empty")

    @contextmanager
    def located(self) -> Iterator[None]:
        """Turn a ValueError from the block into an InputError with the current line's number."""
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
