"""Help pages in plain text, whose examples are never wrapped and so can be pasted."""

import inspect
import re
from itertools import groupby
from typing import Any

from typer.core import TyperCommand, TyperGroup

_PLACEHOLDERS = {"int": "N", "float": "NUMBER", "path": "PATH", "file": "PATH"}
_TYPE = re.compile(r" <(.*)>(\.\.\.)?$")
_EXAMPLES = re.compile(r"^Examples?:", re.MULTILINE)
_NAMES_WIDTH = 24


class Command(TyperCommand):
    """A command whose help groups its options by panel, and prints its examples unwrapped."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta["as_typed"] = list(args)  # Parsing drops `--`, and `submit` needs its position.
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece).upper() for piece in super().collect_usage_pieces(ctx)]

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(self._parts()[0])

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                kind = f"{param.param_type_name.title()}s"
                title = getattr(param, "rich_help_panel", None) or kind
                sections.setdefault(title, []).append(_row(*record, kind == "Options"))
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=_NAMES_WIDTH)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        if examples := self._parts()[1]:
            with formatter.section("Examples" if examples[1:] else "Example"):
                formatter.write("".join(f"  {line}\n" for line in examples))

    def _parts(self) -> tuple[str, list[str]]:
        """The docstring's prose, and the lines of its examples."""
        prose, *rest = _EXAMPLES.split(inspect.cleandoc(self.help or ""), maxsplit=1)
        return prose.strip(), [line.strip() for line in "".join(rest).strip().splitlines()]


class Group(TyperGroup):
    """A group whose help lists its commands by panel."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        def panel(command: Any) -> str:
            return command.rich_help_panel or "Commands"

        width = max(map(len, self.commands))
        for title, commands in groupby(self.commands.values(), panel):
            rows = [(f"{each.name:<{width}}", each.get_short_help_str(200)) for each in commands]
            with formatter.section(title):
                formatter.write_dl(rows)


def _row(name: str, text: str, takes_value: bool) -> tuple[str, str]:
    """Turn Typer's `--seed <int range>` into `--seed N`, and drop its notes on ranges."""
    text = re.sub(r"; [^;\]]*x[<>]=?[^;\]]*|\s*\[[^;\]]*x[<>]=?[^;\]]*\]$", "", text)
    text = text.replace("[env var: ", "[").replace("  [required]", "").replace("  [", " [")
    if found := _TYPE.search(name):
        kind = found[1]
        value = kind if "|" in kind else _PLACEHOLDERS.get(kind.split()[0], "TEXT")
        name = name[: found.start()] + (f" {value}" if takes_value else "")
    return name if takes_value else name.upper(), text
