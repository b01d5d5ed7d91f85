"""Giving types to YAML's unquoted scalars, according to the field that each one is in.

For example, `no`, `007` and `1e3` are text as a cluster's name, but `1e3` is a thousand as a
duration.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from sigmaq import limits
from sigmaq.formats.json_text import too_deep
from sigmaq.formats.yaml_tree import Unquoted, read_tree
from sigmaq.model.validation import FieldError, Place
from sigmaq.text.seconds import NUMBER
from sigmaq.text.wording import quote

_Reader = Callable[[str], object]

_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "false": False}
_OLD_BOOLEANS = {"yes": True, "no": False, "on": True, "off": False}  # text since YAML 1.2
_NOT_FINITE = {".nan": "nan", ".inf": "inf", "+.inf": "inf", "-.inf": "-inf"}
_INTEGER = re.compile(r"[-+]?[0-9]{1,300}")
_ID = re.compile(r"[1-9][0-9]{0,300}")
_GROUPED = re.compile(r"[-+]?[0-9]+(_[0-9]+)+(\.[0-9]*)?")
_PREFIXED = re.compile(r"0x[0-9a-fA-F]{1,200}|0o[0-7]{1,200}")
_PADDED = re.compile(r"[-+]?0[0-9]+")


def read_yaml(text: str) -> object:
    tree = read_tree(text)
    parent = partial(_parent, names=_job_names(tree))
    readers = _READERS | dict.fromkeys(["after", "after_any", "inputs"], parent)
    return _typed(tree, _quantity, (), readers)


def _typed(node: Any, read: _Reader, place: Place, readers: dict[str, _Reader]) -> object:
    """Copy a tree, converting each unquoted scalar with `read`.

    `readers` gives the keys that have a reader of their own. They do not apply inside `env`,
    `kwargs` and the like, where the keys are the user's.
    """
    if isinstance(node, Unquoted):
        try:
            return read(str(node))
        except ValueError as rule:
            raise FieldError.at(place, f"{quote(node)} is ambiguous in YAML: {rule}") from None
    if len(place) > limits.MAX_DEPTH:  # aliases can nest deeper than the text does
        raise too_deep()
    if isinstance(node, list):
        read = _text if read is _optional_text else read
        return [_typed(item, read, (*place, index), readers) for index, item in enumerate(node)]
    if isinstance(node, dict):
        readers = readers if read is _quantity else {}
        # A dumped model has `cluster: null` beside `any_of`, and there null is not a name.
        if readers and node.get("any_of") not in (None, *_NULLS):
            readers = readers | {"cluster": _optional_text}
        return {
            key: _typed(item, readers.get(key, read), (*place, key), readers)
            for key, item in node.items()
        }
    return node


def _job_names(tree: Any) -> set[str]:
    jobs = tree.get("jobs") if isinstance(tree, dict) else None
    names = (job.get("name") for job in jobs if isinstance(job, dict)) if type(jobs) is list else ()
    return {name for name in names if isinstance(name, str)}


def _parent(text: str, names: set[str]) -> object:
    """Read a job's name or id. A number is an id only if no job in the file has it as a name."""
    is_id = text not in names and _ID.fullmatch(text)
    return int(text) if is_id else _text(text)


def _text(text: str) -> str | None:
    return text or None


def _optional_text(text: str) -> str | None:
    return None if text in _NULLS else text


def _flag(text: str) -> object:
    return _OLD_BOOLEANS.get(text.lower(), _quantity(text))


def _quantity(text: str) -> object:
    """Read a number, a boolean or null by the rules of YAML 1.2, and also accept `1_000`.

    Other text is returned unchanged, since the model reads times such as `5m`.
    """
    # A leading zero means octal in YAML 1.1, and also results from writing `[1,000]`.
    if _PADDED.fullmatch(text):
        raise ValueError("write numbers with no leading zeros or commas, and text in quotes")
    if _GROUPED.fullmatch(text):
        text = text.replace("_", "")
    if NUMBER.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    if _PREFIXED.fullmatch(text):
        return int(text, 0)
    if text.lower() in _NOT_FINITE:
        return float(_NOT_FINITE[text.lower()])
    return None if text in _NULLS else _BOOLEANS.get(text.lower(), text)


def _argument(text: str) -> object:
    """Read an argument of a callable.

    The argument may have any type, so a spelling that YAML 1.1 and 1.2 read differently is refused.
    """
    if (flag := _OLD_BOOLEANS.get(text.lower())) is not None:
        raise ValueError(f"write {quote(flag)}, or put it in quotes")
    if _GROUPED.fullmatch(text):
        raise ValueError(f"write {_quantity(text)}, or put it in quotes")
    return _quantity(text)


_READERS: dict[str, _Reader] = {
    **dict.fromkeys(["name", "cluster", "env", "files"], _text),
    **dict.fromkeys(["any_of", "kind", "command", "call", "cwd"], _optional_text),
    **dict.fromkeys(["args", "kwargs"], _argument),
    "fail_fast": _flag,
}
