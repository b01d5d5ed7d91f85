"""Facts about the names in a module's `__all__`."""

import dis
import inspect
from inspect import Parameter

from tests.promises.surface.facts import REQUIRES, Fact, about

_PROTOCOLS = {
    f"__{name}__" for name in ("enter", "exit", "iter", "len", "getitem", "contains", "call")
}


def module_facts(module):
    for name in module.__all__:
        subject = f"python {module.__name__}.{name}"
        value = getattr(module, name)
        yield Fact(subject)
        if inspect.isclass(value):
            yield from _class_facts(subject, value)
        elif callable(value):
            yield from _call_facts(subject, value)


def _class_facts(subject, kind):
    _, *bases, _ = kind.__mro__
    yield from about(subject, *(f"is a {base.__name__}" for base in bases if _is_public(base)))
    if kind.__hash__:
        yield Fact(subject, "hashable")
    if issubclass(kind, BaseException) and not inspect.isfunction(kind.__init__):
        yield Fact(subject, "callable")  # the built-in constructor has no signature
    else:
        yield from _call_facts(subject, kind)
    if issubclass(kind, tuple):  # one more field would break a program that unpacks it
        yield Fact(subject, f"unpacks into {len(kind._fields)}")
        for position, name in enumerate(kind._fields):
            yield Fact(f"{subject}.{name}", f"item {position}")
    for name in _member_names(kind):
        yield from _member_facts(f"{subject}.{name}", kind, name)


def _is_public(kind):
    return not kind.__name__.startswith("_")


def _member_names(kind):
    """What the class and its bases in the same package declare, or set in a constructor."""
    package = kind.__module__.partition(".")[0]
    names = set()
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] == package:
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(base.__init__):
                steps = dis.get_instructions(base.__init__)
                names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return {name for name in names if name in _PROTOCOLS or not name.startswith("_")}


def _member_facts(subject, kind, name):
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, classmethod | staticmethod):
        yield Fact(subject, "on the class")
        yield from _call_facts(subject, getattr(kind, name))
    elif name in _PROTOCOLS:  # Python calls it, so its parameters' names are private
        yield Fact(subject)
    elif inspect.isfunction(member):
        yield from _call_facts(subject, member.__get__(kind))
    elif name != "model_config":
        yield from about(subject, "attribute")


def _call_facts(subject, function):
    yield from about(subject, "awaitable" if inspect.iscoroutinefunction(function) else "callable")
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            yield Fact(subject, f"takes {parameter.kind.description} arguments")
            continue
        claims = []
        if parameter.kind != Parameter.KEYWORD_ONLY:
            claims.append(f"position {position}")
        if parameter.kind != Parameter.POSITIONAL_ONLY:
            claims.append("keyword")
        if parameter.default is Parameter.empty:
            yield Fact(subject, f"{REQUIRES} {parameter.name}")
        else:
            claims.append(f"default {parameter.default!r}")
        yield from about(f"{subject}({parameter.name})", *claims)
