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

_MODELS: dict[str, Any] = {}  # by the key of the list that holds them


def listed_as(key: str) -> Callable[[type[_T]], type[_T]]:
    """Let errors name a model, and suggest its keys, wherever a list with this key holds it."""

    def register(model: type[_T]) -> type[_T]:
        _MODELS[key] = model
        return model

    return register


def entries(description: str, most: int, least: int = 1, **options: Any) -> Any:
    # Without fail_fast, a million bad entries would be a million findings.
    return Field(
        description=description, min_length=least, max_length=most, fail_fast=True, **options
    )


def optional(description: str, most: int) -> Any:
    return entries(description, most, least=0, default_factory=list)


def explained(model: type[_T]) -> type[_T]:
    """Make a model's constructor raise InputError."""
    construct = model.__init__

    @wraps(construct)  # which also keeps pydantic from calling this for nested models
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


def refuse_repeats(names: Sequence[str | None], entries: str, field: str, way_out: str) -> None:
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        for index, name in enumerate(names):
            if name is not None and first.setdefault(name, index) != index:
                repeat = f"repeats that of {entries}[{first[name]}]: {way_out}"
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
