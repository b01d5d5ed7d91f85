"""Turns pydantic's findings into one message that names the job, field, value and rule."""

from collections.abc import Collection, Mapping
from typing import Any, Self

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote, suggest

Place = tuple[str | int, ...]

BRANCH = "\0"  # starts the tag of a union's member, which pydantic puts among the keys of a place

_RULES = {
    "greater_than": "must be above {gt:,.15g}",
    "greater_than_equal": "must be at least {ge:,.15g}",
    "less_than_equal": "must be at most {le:,.15g}",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "int_parsing_size": "must be a smaller number",
    "bool_type": "must be true or false",
    "string_type": "must be text, in quotes",
    "string_unicode": "must not hold half of a surrogate pair",
    "string_too_short": "must not be empty",
    "string_too_long": "must have at most {max_length:,} characters",
    "list_type": "must be a list",
    "too_short": "must have at least one entry",
    "too_long": "must have at most {max_length:,} entries",
    "dict_type": "must be an object of keys and values",
    "dataclass_type": "must be an object of keys and values",
    "model_type": "must be an object of keys and values",
}
_UNKNOWN_KEY = ("extra_forbidden", "unexpected_keyword_argument", "invalid_key")
_OWNERS = {
    "jobs": ("job", "name"),
    "clusters": ("cluster", "name"),
    "subjobs": ("cluster", "cluster"),
}
# What other schedulers call a key. Spelling would lead from `cpus` on a host to `gpus`.
_OTHER_WORDS = {
    **dict.fromkeys(
        ["cpu", "cpus", "ncpus", "cores", "threads", "slots", "machines"], ("cpus", "machines")
    ),
    **dict.fromkeys(["mem", "ram"], ("memory",)),
    **dict.fromkeys(["nodes", "workers"], ("hosts", "count")),
    **dict.fromkeys(["clusters", "sites"], ("any_of",)),
}
# Where to look for a key that stands in the wrong place, nearest first.
_NEIGHBOURS = {
    "clusters": ["hosts"],
    "jobs": ["subjobs", "tasks"],
    "subjobs": ["tasks", "jobs"],
    "tasks": ["subjobs", "jobs"],
}


class RuleError(ValueError):
    """Raised by a validator, with a sentence that lacks its subject: the value at `place`."""

    def __init__(self, predicate: str, *place: str | int, too_large: bool = False) -> None:
        super().__init__(predicate)
        self.place = place
        self.too_large = too_large


class FieldError(InputError):
    """A broken rule at a known place, which readers turn into a line number."""

    place: Place = ()
    problem = ""  # the message without the place

    @classmethod
    def at(cls, place: Place, problem: str) -> Self:
        error = cls(f"{problem} (at {_spell(place)})" if len(place) > 1 else problem)
        error.place, error.problem = place, problem
        return error


class _LargeFieldError(FieldError, TooLargeError):
    pass


def explain(
    error: ValidationError,
    data: object,
    root: str,
    keys: Mapping[str, Collection[str]],
    patterns: Mapping[str, str],
) -> FieldError:
    """The most telling of the findings on `data`.

    `root` is the list that `data` would be an entry of, such as "jobs"; `keys` has the known keys
    of each such list's entries, and `patterns` the rule that each regular expression stands for.
    """
    finding = min(error.errors(include_url=False), key=_rank)
    place, kind = _place(finding), finding["type"]
    cause = finding.get("ctx", {}).get("error")
    too_large = kind.endswith("too_long") or (
        kind == "less_than_equal" and place[-1] in ("count", "machines")
    )
    if isinstance(cause, RuleError):
        place, too_large = place + cause.place, cause.too_large
        problem = f"{_subject(place, root)} {cause}"
    elif kind in _UNKNOWN_KEY:
        entries = str(place[-3]) if len(place) > 2 else root
        problem = f"unknown key {quote(place[-1])}: {_key_meant(str(place[-1]), entries, keys)}"
    elif kind == "missing":
        problem = f"{place[-1]} is missing"
    else:
        subject = "a key" if finding["loc"][-1:] == ("[key]",) else _subject(place, root)
        problem = f"{subject} is {quote(finding['input'])}, but {_rule(finding, patterns)}"

    owners = _owners(data, root, place)
    problem = f"{owners}: {problem}" if owners else problem
    return (_LargeFieldError if too_large else FieldError).at(place, problem)


def _key_meant(key: str, entries: str, keys: Mapping[str, Collection[str]]) -> str:
    for meant in _OTHER_WORDS.get(key.lower(), ()):
        if meant in keys[entries]:
            return f"did you mean {quote(meant)}?"
    for others in _NEIGHBOURS.get(entries, ()):
        if key in keys[others] and key != "name":
            return f"it belongs on an entry of `{others}`"
    return suggest(key, keys[entries])


def _spell(place: Place) -> str:
    """A place as `jobs[0].subjobs[1].tasks[2]`."""
    return "".join(
        f".{step}" if _is_word(step) else f"[{quote(step)}]" for step in place
    ).removeprefix(".")


def _is_word(step: str | int) -> bool:
    return isinstance(step, str) and step.isidentifier() and len(step) < 60


def _place(finding: ErrorDetails) -> Place:
    steps = finding["loc"]
    if finding["type"] in _UNKNOWN_KEY:  # the user's own key, whatever it looks like
        return (*(step for step in steps[:-1] if not str(step).startswith(BRANCH)), steps[-1])
    return tuple(step for step in steps if step != "[key]" and not str(step).startswith(BRANCH))


def _rank(finding: ErrorDetails) -> tuple[bool, bool, int]:
    """A misspelt key explains a missing one, and a union's member of the wrong type says least."""
    kind, steps = finding["type"], finding["loc"]
    wrong_member = kind.endswith("_type") and bool(steps) and str(steps[-1]).startswith(BRANCH)
    depth = -len(steps) if wrong_member else len(steps) if kind in _UNKNOWN_KEY else 0
    return wrong_member, kind not in _UNKNOWN_KEY, depth


def _rule(finding: ErrorDetails, patterns: Mapping[str, str]) -> str:
    kind, context = finding["type"], finding.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "string_pattern_mismatch":
        return patterns[context["pattern"]]
    if kind == "list_type" and isinstance(lone := finding["input"], str | int | float):
        example = "" if "," in str(lone) else f", as [{quote(lone)}]"
        return f"{_RULES[kind]}: put it in square brackets{example}"
    if kind == "float_type" and type(finding["input"]) is int:
        return _RULES["int_parsing_size"]
    return _RULES[kind].format(**context) if kind in _RULES else f"is refused: {finding['msg']}"


def _subject(place: Place, root: str) -> str:
    """The field that a place lies in, as `weight` or `args[2]`; or the whole, as `the task`."""
    start = 0
    while start + 1 < len(place) and place[start] in (*_OWNERS, "tasks", "hosts"):
        root, start = str(place[start]), start + 2
    return _spell(place[start:]) or f"the {root.removesuffix('s')}"


def _owners(data: Any, root: str, place: Place) -> str:
    """The job and cluster that a place lies in, by name."""
    named = []
    steps = iter(place)
    while True:
        noun, key = _OWNERS.get(root, ("", ""))
        if noun and isinstance(name := _member(data, key), str):
            named.append(f"{noun} {quote(name)}")
        root, index = str(next(steps, "")), next(steps, None)
        entries = _member(data, root) if root in _OWNERS else None
        if not isinstance(entries, list | tuple) or not isinstance(index, int):
            return ", ".join(named)
        data = entries[index]


def _member(data: object, key: str) -> object:
    return data.get(key) if isinstance(data, Mapping) else getattr(data, key, None)
