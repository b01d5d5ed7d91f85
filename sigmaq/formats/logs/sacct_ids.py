"""Slurm's job ids: of arrays, heterogeneous jobs and steps.

sacct may have cut an id short, and a spreadsheet or pandas may have rewritten it as a decimal.
"""

import re
from typing import NamedTuple

from sigmaq import limits
from sigmaq.formats.logs.log import Log, SkippedRow
from sigmaq.formats.logs.sacct_columns import OF_JOBS_ONLY, OF_STEPS_ONLY
from sigmaq.formats.logs.tables.readings import Record
from sigmaq.text.wording import quote

_ID = re.compile(
    r"(?P<number>\d+)(?:(?P<joint>[_+])(?:\d*|\[(?P<indices>[\d,:.-]*)(?:%\d*)?\]?))?(?P<step>\..*)?"
)
_INDICES = re.compile(r"(\d+)(?:-(\d+)(?::([1-9]\d*))?)?")
_STEP_NAMES = ("batch", "extern")
_REMEDY = "Export with -P, or with -o JobID%30"


class JobId(NamedTuple):
    number: str
    text: str = ""  # the whole id, or "" if it is missing or cut short
    is_part: bool = False  # whether the row is part of an array or a heterogeneous job
    indices: str | None = None  # such as 1-5,8, if the row stands for several array elements

    def elements(self) -> int:
        """How many elements of an array the row stands for. An ordinary row stands for one."""
        if self.indices is None:
            return 1
        if not self.text:
            raise ValueError(f"the array indices {quote(self.indices)} are cut short. {_REMEDY}")
        size = sum(_range_size(part, self.indices) for part in self.indices.split(","))
        if size > limits.MAX_TASKS:
            raise ValueError(
                f"the array {quote(self.indices)} has over {limits.MAX_TASKS:,} elements"
            )
        return size


class JobIds:
    """Tells jobs from their steps. Rows must be given in order, since a step follows its job."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._previous = ""  # the last job's id
        self._has_whole_numbers = False  # whether some job's id was written without .0
        self._has_bare_jobs = False  # whether some job's row had no usage, such as MaxRSS

    def read(self, record: Record) -> JobId:
        """Return the id of a job's row, or raise SkippedRow if the row is a step."""
        if "jobid" not in record and "jobidraw" not in record:
            return self._without_id(record)
        text = record.get("jobid") or record.get("jobidraw", "")
        # Most rows have a new, plain number, and need none of the checks below.
        if text.isdecimal() and text != self._previous:
            self._previous = text
            self._has_whole_numbers = True
            return JobId(number=text, text=text)
        if not (found := _ID.fullmatch(text.removesuffix("+"))):
            raise ValueError(f"JobID is {quote(text)}, but must be like 123, 123_4 or 123.batch")
        if self._is_step(found, text, record):
            raise SkippedRow("job step")
        is_cut = text.endswith("+")
        if is_cut and not found["joint"]:
            self._log.note_row(f"JobID is cut short, so an array's parts stay apart. {_REMEDY}")
        self._previous = text.removesuffix(".0")
        self._has_whole_numbers |= not found["step"]
        return JobId(
            number=found["number"],
            text="" if is_cut else text,
            is_part=bool(found["joint"]),
            indices=found["indices"],
        )

    def _without_id(self, record: Record) -> JobId:
        """Name a job after its line, in a log with no id column. Raises SkippedRow for a step."""
        is_step = _looks_like_step(record)
        if is_step is None:
            # Old releases of Slurm show a lone step's usage on its job's own row.
            is_step = self._has_bare_jobs and any(map(record.get, OF_STEPS_ONLY))
        if is_step:
            raise SkippedRow("job step")
        self._has_bare_jobs |= not any(map(record.get, OF_STEPS_ONLY))
        return JobId(f"j{self._log.line_number}")

    def _is_step(self, found: re.Match[str], text: str, record: Record) -> bool:
        if found["step"] == ".0" and not (found["joint"] or self._has_whole_numbers):
            return self._is_step_zero(found["number"], record)
        if found["step"]:
            return True
        if text.endswith("+"):
            return self._is_cut_step(text, record)
        # A spreadsheet takes the step 123.0 for the number 123.
        return text == self._previous and bool(_looks_like_step(record))

    def _is_step_zero(self, number: str, record: Record) -> bool:
        """Whether an id such as 123.0 is step 0, rather than the job 123 as pandas writes it."""
        looks = _looks_like_step(record)
        if looks or (looks is None and number == self._previous):
            return True
        self._log.note_row("a JobID that ends in .0 was taken for a job's, written as a decimal")
        return False

    def _is_cut_step(self, text: str, record: Record) -> bool:
        """Whether a row whose id is cut short is a step.

        If no other column shows the answer, the row is a step if its id could continue the previous
        job's.
        """
        raw = record.get("jobidraw", "")
        if "." in raw or raw.isdigit():
            return "." in raw
        if (looks := _looks_like_step(record)) is not None:
            return looks
        is_step = f"{self._previous}.".startswith(text[:-1]) and not self._previous.endswith("+")
        taken = "a step" if is_step else "a job"
        self._log.note_row(
            f"JobID is cut short, so the row is ambiguous; taken for {taken}. {_REMEDY}"
        )
        return is_step


def _looks_like_step(record: Record) -> bool | None:
    """Whether the columns other than the id show a step, or None if they do not tell."""
    if owners := [record[key] for key in OF_JOBS_ONLY if key in record]:
        return not any(owners)
    return True if record.get("jobname") in _STEP_NAMES else None


def _range_size(part: str, indices: str) -> int:
    if not (found := _INDICES.fullmatch(part)):
        raise ValueError(f"the array indices {quote(indices)} must be like 1-5,8")
    first, last, stride = found.groups()
    return abs(int(last or first) - int(first)) // int(stride or 1) + 1
