"""YAML's syntax: a tree built from the parser's events, within the limits.

PyYAML's own loader would recurse without bound, keep the last of two equal keys, and guess each
scalar's type. Here unquoted scalars stay as written, for `yaml_text` to type by their field.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.json_text import too_deep, too_many_keys, too_many_values
from sigmaq.formats.sources import too_many_bytes
from sigmaq.model.validation import Place
from sigmaq.text.wording import quote

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"
_TYPED_TAGS = {_TAG + name for name in ("int", "float", "bool", "null")}
_KNOWN_TAGS = _TYPED_TAGS | {None, _TAG + "str", _TAG + "seq", _TAG + "map"}
_ENDS = (yaml.SequenceEndEvent, yaml.MappingEndEvent)


class Unquoted(str):
    """A scalar without quotes, whose type depends on the field that it is in."""

    __slots__ = ()


class _Anchored(NamedTuple):
    """An anchor's node and its size, which counts against the limits again at each alias."""

    node: Any
    values: int
    characters: int


def read_tree(text: str) -> Any:
    """Parse YAML into dicts, lists and strings, with unquoted scalars as `Unquoted`."""
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        # libyaml reads ahead, so it may reach its own limit on depth before the builder does.
        if "nesting depth" in str(error.problem):
            raise too_deep() from None
        raise InputError(_describe(error, text)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        raise InputError(
            f"line {line}: invalid YAML: remove the character {quote(chr(error.character))}"
        ) from None


def find_line(text: str, place: Place) -> int | None:
    """The line of the value at `place` or, if that is missing, of the nearest value around it.

    This works for JSON too, since JSON is valid YAML.
    """
    events: Iterator[Any] = yaml.parse(text, _LOADER)
    line = None
    try:
        node = next(event for event in events if isinstance(event, yaml.NodeEvent))
        for step in place:
            if not (member := _find_member(node, step, events)):
                break
            key, node = member
            line = key.start_mark.line + 1
    except (yaml.YAMLError, StopIteration):
        return None
    return line


def _find_member(node: Any, step: str | int, events: Iterator[Any]) -> tuple[Any, Any] | None:
    """Advance to a collection's member `step`, and return the events that start its key and value.

    A list's entry has no key, so its event is returned twice. Returns None if there is no such
    member.
    """
    if not isinstance(node, yaml.CollectionStartEvent):
        return None
    is_mapping = isinstance(node, yaml.MappingStartEvent)
    for index, key in enumerate(events):
        if isinstance(key, _ENDS):
            break
        value = next(events) if is_mapping else key
        if (getattr(key, "value", None) if is_mapping else index) == step:
            return key, value
        depth = int(isinstance(value, yaml.CollectionStartEvent))
        while depth:
            event = next(events)
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, _ENDS)
    return None


class _Builder:
    """Builds the tree from the parser's events.

    An alias shares its anchor's node, but counts against the limits as if it were written out.
    """

    def __init__(self, text: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, _LOADER)
        self.anchors: dict[str, _Anchored] = {}
        self.values = self.characters = self.aliased = 0

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (node := self._node(event, 0)) != "":
                if found is not None:
                    raise _refusal(event, "a second document starts: a file holds one workload")
                found = node
        return found

    def _node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in _KNOWN_TAGS:
            tag = quote(event.tag.replace(_TAG, "!!"))
            raise _refusal(event, f"the tag {tag} is unknown: quote text that starts with !")
        values, characters = self.values, self.characters
        node: Any
        if isinstance(event, yaml.ScalarEvent):
            unquoted = event.tag in _TYPED_TAGS or not (event.style or event.tag)
            node = Unquoted(event.value) if unquoted else event.value
            self.characters += len(node)
        elif depth >= limits.MAX_DEPTH:
            raise too_deep()
        elif isinstance(event, yaml.MappingStartEvent):
            node = self._mapping(depth + 1)
        else:
            node = [self._node(entry, depth + 1) for entry in self._members()]
        self.values += 1
        if self.values > limits.MAX_VALUES:
            raise too_many_values()
        if event.anchor:
            size = self.values - values, self.characters - characters
            self.anchors[event.anchor] = _Anchored(node, *size)
        return node

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), _ENDS):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        members: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._members():
            key = self._node(event, depth)
            self.values -= 1  # a key is not a value
            if not isinstance(key, str):
                raise _refusal(event, "a key must be text: quote text that starts with { or [")
            if key in members:
                raise _refusal(event, f"the key {quote(key)} is repeated: keep one")
            if len(members) == limits.MAX_KEYS:
                raise too_many_keys()
            members[str(key)] = value = self._node(next(self.events), depth)
            if key == "<<" and isinstance(key, Unquoted):
                merged = _merge(value, event)
        if merged:
            del members["<<"]
        return merged | members if merged else members

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _refusal(event, f"the alias {quote(event.anchor)} follows no finished anchor")
        node, values, characters = self.anchors[event.anchor]
        self.values += values
        self.aliased += values
        self.characters += characters
        if self.aliased > limits.MAX_ALIASED_VALUES:
            raise TooLargeError(
                f"line {event.start_mark.line + 1}: aliases expand to over "
                f"{limits.MAX_ALIASED_VALUES:,} values: repeat tasks with `count` instead"
            )
        if self.characters > limits.MAX_BODY_BYTES:
            raise too_many_bytes(limits.MAX_BODY_BYTES)
        return node


def _merge(value: Any, event: Any) -> dict[str, Any]:
    """The members that a `<<` key brings in. Where mappings share a key, the first mapping wins."""
    merged: dict[str, Any] = {}
    for mapping in reversed(value) if isinstance(value, list) else [value]:
        if not isinstance(mapping, dict):
            raise _refusal(event, "<< takes an object, or a list of objects")
        merged |= mapping
    return merged


def _refusal(event: Any, problem: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {problem}")


def _describe(error: Any, text: str) -> str:
    mark, problem = error.problem_mark, error.problem
    line = text.split("\n", mark.line + 1)[: mark.line + 1][-1]
    if "\t" in line[: mark.column + 1]:
        problem = "indent with spaces, not tabs"
    elif "mapping values are not allowed" in problem:
        problem += ': check the indentation, and quote text that holds ": "'
    elif error.context and error.context_mark:
        problem += f" ({error.context} from line {error.context_mark.line + 1})"
    return f"line {mark.line + 1}, column {mark.column + 1}: invalid YAML: {problem}"
