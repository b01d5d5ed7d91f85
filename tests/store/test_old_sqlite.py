"""All SQL runs on SQLite 3.34, which RHEL 9 and Debian 11 have."""

import ast
import re
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

import sigmaq_db
from sigmaq_db import counters, plans
from sigmaq_db.migrate import open_database
from sigmaq_db.probing import WriteProbe

_FUNCTIONS = """
    acosh? asinh? atanh? atan2 ceil ceiling cosh? degrees exp floor ln log log2 log10 mod pi pow
    power radians sinh? sqrt tanh? trunc sign unixepoch format unhex octet_length timediff concat
    concat_ws string_agg if unistr median percentile\\w* jsonb?_\\w+ jsonb?"""
_SYNTAX = [
    r"\bRETURNING\b",
    r"\bDROP\s+COLUMN\b",
    r"\bMATERIALIZED\b",
    r"\)\s*(WITHOUT ROWID\s*,\s*)?STRICT\b",
    r"->",
    r"\b(RIGHT|FULL)\s+(OUTER\s+)?JOIN\b",
    r"\bIS\s+(NOT\s+)?DISTINCT\s+FROM\b",
    r"\bALTER\s+COLUMN\b",
    r"'(subsec|subsecond|auto)'\s*\)",
]
_NAMES = "|".join(_FUNCTIONS.split())
NEWER_SQL = re.compile("|".join([rf"\b({_NAMES})\(", *_SYNTAX]), re.IGNORECASE)
# What SQLAlchemy and Alembic turn into the same.
NEWER_CALLS = re.compile(
    rf"\.(returning|return_defaults|drop_column)\(|\bfunc\.({_NAMES})\(|\bfull=True|sqlite_strict"
)


def newer_in(source):
    tree = ast.parse(source)
    prose = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = [
        node.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in prose
    ]
    found = [NEWER_CALLS.search(ast.unparse(tree)), *map(NEWER_SQL.search, texts)]
    return [match[0] for match in found if match]


def test_the_source_holds_nothing_newer():
    files = list(Path(sigmaq_db.__file__).parent.rglob("*.py"))
    assert files
    assert {path.name: found for path in files if (found := newer_in(path.read_text()))} == {}


@pytest.mark.parametrize(
    "source",
    [
        "text('UPDATE counters SET value = 1 RETURNING value')",
        "insert(Plan).returning(Plan.id)",
        "select(func.floor(Job.weight))",
        "op.execute(f'SELECT unixepoch({column})')",
    ],
)
def test_newer_sql_is_noticed(source):
    assert newer_in(source)


def test_the_libraries_add_nothing_newer(tmp_path):
    statements = []

    def note(_connection, _cursor, statement, *_):
        statements.append(statement)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        with closing(open_database(str(tmp_path / "sigmaq.db"))) as database:
            assert WriteProbe(database).trouble() is None
            with database.write() as connection:
                counters.allocate(connection, 1, 1)
                counters.begin_epoch(connection, 0.0)
                plans.add_plan(
                    connection, plans.PlanRecord(0.0, "fifo", 0, 0.0, 0.0, None, 0.0, {})
                )
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert any("INSERT INTO plans" in statement for statement in statements)
    assert [statement for statement in statements if NEWER_SQL.search(statement)] == []
