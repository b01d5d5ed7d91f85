"""What the models share: how they are declared, and how they explain bad input."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sigmaq.errors import InputError
from sigmaq.model import fields
from sigmaq.model.validation import RuleError, explain

_T = TypeVar("_T")
_M = TypeVar("_M", bound="Model")

# Each model, by the key of the list that holds it in a workload, such as "jobs".
_MODELS: dict[str, Any] = {}


def listed_as(key: str) -> Callable[[type[_T]], type[_T]]:
    """Register a model as the type of the entries of lists named `key`, such as "jobs".

    Error messages use this to name the model, and to suggest its keys.
    """

    def register(model: type[_T]) -> type[_T]:
        _MODELS[key] = model
        return model

    return register


def entries(description: str, most: int, least: int = 1, **options: Any) -> Any:
    """Declare a list field with from `least` to `most` entries."""
    # Without fail_fast, pydantic would build a million errors for a million bad entries.
    return Field(
        description=description, min_length=least, max_length=most, fail_fast=True, **options
    )


def optional(description: str, most: int) -> Any:
    """Declare a list field that may be empty or left out."""
    return entries(description, most, least=0, default_factory=list)


def explained(model: type[_T]) -> type[_T]:
    """Make a model's constructor raise InputError in place of pydantic's ValidationError."""
    construct = model.__init__

    # `wraps` also copies the mark by which pydantic knows its own constructor. Without the mark,
    # pydantic would call this wrapper for each nested model.
    @wraps(construct)
    def __init__(self: _T, /, **data: Any) -> None:
        try:
            construct(self, **data)
        except ValidationError as error:
            raise _explain(error, type(self), data) from None

    model.__init__ = __init__  # type: ignore[method-assign, assignment]
    return model


@explained
class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the file format, with defaults left out."""
        return self.model_dump(exclude_defaults=True)


def given(key: str, kind: str | list[str]) -> dict[str, Any]:
    """The JSON schema of an object in which `key` is present and not null."""
    return {"required": [key], "properties": {key: {"type": kind}}}


def refuse_repeats(names: Sequence[str | None], entries: str, field: str, remedy: str) -> None:
    """Raise RuleError at the first name that repeats an earlier one.

    None is never a repeat. `names` are the values of `field` in the list `entries`, and `remedy`
    ends the message.
    """
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        for index, name in enumerate(names):
            if name is not None and first.setdefault(name, index) != index:
                repeat = f"repeats that of {entries}[{first[name]}]: {remedy}"
                raise RuleError(repeat, entries, index, field)


def validate(model: type[_M], data: object) -> _M:
    """Build a model from plain data, or raise InputError."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise _explain(error, model, data) from None


def _explain(error: ValidationError, model: type, data: object) -> InputError:
    root = next(entries for entries, kind in _MODELS.items() if issubclass(model, kind))
    keys = {entries: kind.__pydantic_fields__ for entries, kind in _MODELS.items()}
    return explain(error, data, root, keys, fields.PATTERN_RULES)
