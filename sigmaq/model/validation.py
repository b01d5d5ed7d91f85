"""Turns pydantic's errors into one message that names the job, field, value and rule."""

from collections.abc import Collection, Mapping
from typing import Any, Self

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote, suggest

# The path to a value in a workload, as keys and indices, such as ("jobs", 0, "weight").
Place = tuple[str | int, ...]

# pydantic puts the tag of a union's member into an error's path. Every tag starts with this
# character, so that tags can be told from keys and removed.
BRANCH = "\0"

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
# For each list: the noun for one of its entries in a message, and the key that gives its name.
_OWNERS = {
    "jobs": ("job", "name"),
    "clusters": ("cluster", "name"),
    "subjobs": ("cluster", "cluster"),
}
# Other schedulers' words for our keys. These are tried before similar spellings, which would
# suggest `gpus` for `cpus` on a host.
_OTHER_WORDS = {
    **dict.fromkeys(
        ["cpu", "cpus", "ncpus", "cores", "threads", "slots", "machines"], ("cpus", "machines")
    ),
    **dict.fromkeys(["mem", "ram"], ("memory",)),
    **dict.fromkeys(["nodes", "workers"], ("hosts", "count")),
    **dict.fromkeys(["clusters", "sites"], ("any_of",)),
}
# For each list, the other lists whose entries a misplaced key may belong to, nearest first.
_NEIGHBOURS = {
    "clusters": ["hosts"],
    "jobs": ["subjobs", "tasks"],
    "subjobs": ["tasks", "jobs"],
    "tasks": ["subjobs", "jobs"],
}


class RuleError(ValueError):
    """A broken rule, as a validator raises it.

    The message is a sentence without its subject, such as "has both command and call". `explain`
    adds the subject, which is the value at `place` within the model being validated.
    """

    def __init__(self, predicate: str, *place: str | int, too_large: bool = False) -> None:
        super().__init__(predicate)
        self.place = place
        self.too_large = too_large


class FieldError(InputError):
    """A broken rule at a known place, which a file's reader can turn into a line number."""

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
    """Choose the most helpful of pydantic's errors about `data`, and put it in plain words.

    `root` is the list that `data` would be an entry of, such as "jobs"; `keys` has the known keys
    of each such list's entries, and `patterns` the rule that each regular expression stands for.
    """
    detail = min(error.errors(include_url=False), key=_rank)
    place, kind = _place(detail), detail["type"]
    cause = detail.get("ctx", {}).get("error")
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
        subject = "a key" if detail["loc"][-1:] == ("[key]",) else _subject(place, root)
        problem = f"{subject} is {quote(detail['input'])}, but {_rule(detail, patterns)}"

    owners = _owners(data, root, place)
    problem = f"{owners}: {problem}" if owners else problem
    return (_LargeFieldError if too_large else FieldError).at(place, problem)


def _key_meant(key: str, entries: str, keys: Mapping[str, Collection[str]]) -> str:
    """Suggest what was meant by an unknown key on an entry of the list `entries`."""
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


def _place(detail: ErrorDetails) -> Place:
    """The path of an error, without the steps that pydantic adds for unions and for dict keys."""
    steps = detail["loc"]
    if detail["type"] in _UNKNOWN_KEY:
        # The last step is the user's own key, so it is kept even if it looks like a tag.
        return (*(step for step in steps[:-1] if not str(step).startswith(BRANCH)), steps[-1])
    return tuple(step for step in steps if step != "[key]" and not str(step).startswith(BRANCH))


def _rank(detail: ErrorDetails) -> tuple[bool, bool, int]:
    """A sort key that puts the most helpful error first.

    An unknown key comes first, since a misspelt key also causes a missing one. A value of the wrong
    type for one member of a union comes last, since it was probably meant for another member.
    """
    kind, steps = detail["type"], detail["loc"]
    wrong_member = kind.endswith("_type") and bool(steps) and str(steps[-1]).startswith(BRANCH)
    depth = -len(steps) if wrong_member else len(steps) if kind in _UNKNOWN_KEY else 0
    return wrong_member, kind not in _UNKNOWN_KEY, depth


def _rule(detail: ErrorDetails, patterns: Mapping[str, str]) -> str:
    """The rule that an error reports, as a phrase such as "must be a number"."""
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "string_pattern_mismatch":
        return patterns[context["pattern"]]
    if kind == "list_type" and isinstance(lone := detail["input"], str | int | float):
        example = "" if "," in str(lone) else f", as [{quote(lone)}]"
        return f"{_RULES[kind]}: put it in square brackets{example}"
    if kind == "float_type" and type(detail["input"]) is int:
        return _RULES["int_parsing_size"]
    return _RULES[kind].format(**context) if kind in _RULES else f"is refused: {detail['msg']}"


def _subject(place: Place, root: str) -> str:
    """A message's subject: a field, such as `args[2]`, or a whole entry, such as `the task`."""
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
