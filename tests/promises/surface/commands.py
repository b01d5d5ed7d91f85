"""Facts about a Typer application's commands, arguments and flags."""

from typer.main import get_command

from tests.promises.surface.facts import ANY_VALUE, CHOICE, REQUIRES, Fact, about


def command_facts(app):
    return _command_facts("command sigmaq", get_command(app))


def _command_facts(subject, command):
    yield Fact(subject)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter) + 1}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        if parameter.required:
            yield Fact(subject, f"{REQUIRES} {max(spellings, key=len)}")
        for spelling in spellings:
            yield from about(f"{subject} {spelling}", *_claims(parameter))
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command_facts(f"{subject} {name}", inner)


def _claims(parameter):
    if getattr(parameter, "is_flag", False):
        yield "switch"
    elif choices := parameter.type_descriptor.choices:
        yield from (f"{CHOICE} {choice}" for choice in choices)
    else:
        yield ANY_VALUE
    if parameter.multiple or parameter.nargs == -1:
        yield "repeats"
    if parameter.default is not None:
        yield f"default {parameter.default}"
    variables = parameter.envvar or []
    for variable in [variables] if isinstance(variables, str) else variables:
        yield f"env {variable}"
