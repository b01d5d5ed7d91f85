"""What a failed task raises."""

import errno
import json
import linecache
import os
import pickle
import sys
import time
import traceback

import pytest

from sigmaq import Job, Subjob, Task, TaskError
from sigmaq.client.futures.task_error import task_error
from tests.executor.functions import inverse, same


class OwnError(Exception):
    pass


def throw(source):
    raise eval(source, {"OwnError": OwnError})


def error_of(future):
    error = future.exception(60)
    assert isinstance(error, TaskError)
    copied = pickle.loads(pickle.dumps(error))
    assert (type(copied), str(copied), copied.type) == (type(error), str(error), error.type)
    assert error.message in "".join(traceback.format_exception(error))
    return copied


def test_it_has_the_type_message_traceback_and_place(pool):
    future = pool.submit(inverse, 0)
    error = error_of(future)
    assert isinstance(error, ZeroDivisionError)
    assert (error.type, error.message) == ("ZeroDivisionError", "division by zero")
    assert (error.job_id, error.cluster, error.task) == (future.job_id, "eu", 0)
    assert "return 1 / number" in error.traceback and "sigmaq_workers" not in error.traceback
    assert str(error).startswith("ZeroDivisionError: division by zero\n")


def test_a_pickled_functions_traceback_has_its_source(pool, monkeypatch):
    assert "lambda: [][0]" in error_of(pool.submit(lambda: [][0])).traceback
    cell, notebook = "def f():\n    return {}['in a cell']\n", {"__name__": "__main__"}
    monkeypatch.setitem(linecache.cache, "<cell 1>", (0, None, cell.splitlines(True), "<cell 1>"))
    exec(compile(cell, "<cell 1>", "exec"), notebook)
    assert "in f\n    return {}['in a cell']\n" in error_of(pool.submit(notebook["f"])).traceback


def test_built_in_types_keep_their_attributes(pool):
    assert error_of(pool.submit(lambda: {}[1, "a"])).args == ((1, "a"),)
    missing = error_of(pool.submit(open, "/no/such"))
    assert isinstance(missing, FileNotFoundError)
    assert (missing.errno, missing.filename) == (errno.ENOENT, "/no/such")
    undecodable = error_of(pool.submit(bytes.decode, b"a\xff"))
    assert isinstance(undecodable, UnicodeDecodeError)
    assert (undecodable.object, undecodable.start) == (b"a\xff", 1)
    assert error_of(pool.submit(throw, "ValueError('x' * 5000)")).message == "x" * 5000
    assert isinstance(error_of(pool.submit(throw, "SyntaxError('no')")), SyntaxError)
    assert isinstance(error_of(pool.submit(throw, "TypeError(object(), '\\0')")), TypeError)


def test_a_group_can_be_split(pool):
    group = error_of(pool.submit(throw, "ExceptionGroup('two', [KeyError(1), OSError(2, 'b')])"))
    assert isinstance(group, ExceptionGroup)
    keys, others = group.split(KeyError)
    assert (keys.exceptions[0].args, others.exceptions[0].errno) == ((1,), 2)


def test_other_types_are_named_and_have_their_built_in_base(pool):
    malformed = error_of(pool.submit(json.loads, "{"))
    assert isinstance(malformed, ValueError) and malformed.type == "json.decoder.JSONDecodeError"
    own = error_of(pool.submit(throw, "OwnError('mine')"))
    assert type(own) is TaskError and own.type.endswith(".OwnError")


@pytest.mark.parametrize("source", ["SystemExit(0)", "KeyboardInterrupt()", "StopIteration(1)"])
def test_control_flow_does_not_cross(pool, source):
    error = error_of(pool.submit(throw, source))
    assert type(error) is TaskError and source.startswith(error.type)
    with pytest.raises(TaskError):
        list(pool.map(throw, [source]))


def test_a_task_that_raised_nothing_says_how_it_ended(client, pool):
    late = error_of(client.executor(on="eu", timeout=0.5, grace=0).submit(time.sleep, 600))
    assert late.type is None and "timed out after 0.5 s" in late.message
    assert "exit code 3" in str(error_of(pool.submit(os._exit, 3)))
    assert "/no/such" in str(error_of(client.executor(on="eu", cwd="/no/such").submit(same, 1)))


def test_a_plain_parents_failure_is_raised_too(client):
    task = Task(call="math:sqrt", args=[-1])
    batch = client.submit(Job(name="plain", subjobs=[Subjob(cluster="us", tasks=[task])]))
    error = error_of(client.executor(on="eu", after=batch).submit(same, 1))
    assert isinstance(error, ValueError) and error.job_id == batch.jobs["plain"]


@pytest.mark.parametrize("builtin", ["exec", "type", "SystemExit", "this", 5])
def test_a_worker_cannot_name_code(builtin):
    raised = {
        "type": "x",
        "builtin": builtin,
        "message": "",
        "traceback": "",
        "args": ["import this"],
    }
    failure = {"job": 1, "cluster": "eu", "task": 0, "error": "x", "stderr": ""}
    assert type(task_error(failure | {"exception": json.dumps(raised)})) is TaskError
    assert "this" not in sys.modules
