"""Facts about a surface: how they are compared, and how they are stored.

Most facts offer a program something, and must stay. A demand is a fact that a program has to
cope with, such as a required parameter: it may go, but nothing released may gain one.
"""

from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

REQUIRES = "requires"
MAY_BE = "may be"
CHOICE = "choice"
ANY_VALUE = "value"
_SEPARATOR = " | "


class Fact(NamedTuple):
    subject: str
    claim: str = ""  # empty where the fact is only that the subject exists

    @property
    def is_demand(self):
        return self.claim.startswith((REQUIRES, MAY_BE))


def about(subject, *claims):
    return [Fact(subject), *(Fact(subject, claim) for claim in claims)]


def breaks(promised, current):
    """A line for each change that could break a program written against `promised`."""
    found = set()
    for fact in promised - current:
        if Fact(fact.subject) not in current:
            found.add(f"{fact.subject} is gone")
        elif not (fact.is_demand or _is_widened(fact, current)):
            found.add(f"{fact.subject} has lost: {fact.claim}")
    for fact in current - promised:
        if fact.is_demand and Fact(fact.subject) in promised:
            found.add(f"{fact.subject} newly {fact.claim}")
    return sorted(found)


def _is_widened(fact, current):
    return fact.claim.startswith(CHOICE) and Fact(fact.subject, ANY_VALUE) in current


def read(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    return {fact for line in lines for fact in about(*line.split(_SEPARATOR))}


def refresh(path, current):
    """Store `current`, a line for each subject, unless it breaks what is stored."""
    if path.exists() and (broken := breaks(read(path), current)):
        raise SystemExit("\n".join([f"{path} is left as it is. Restore these first:", *broken]))
    lines = [
        _SEPARATOR.join([subject, *(fact.claim for fact in facts if fact.claim)]) + "\n"
        for subject, facts in groupby(sorted(current), attrgetter("subject"))
    ]
    path.write_text("".join(lines), encoding="utf-8")
