"""Which functions go by name, and which are pickled."""

import functools
import importlib.util
import math
import operator
import os
import random
import secrets
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from sigmaq import InputError, TaskError, values
from sigmaq.client.futures.functions import describe
from tests.executor.functions import inverse
from tests.harness.processes import clean_env

ROOT = Path(__file__).parents[2]
SHOP = """
from celery import Celery, shared_task
app = Celery("shop")

@app.task(bind=True, max_retries=2)
def subtract(self, a, b):
    if not self.request.retries:
        raise self.retry(countdown=0)
    return (a - b, self.request.retries)

@shared_task
def fail():
    raise KeyError("sku")
"""


def doubled(function):
    @functools.wraps(function)
    def wrapper(number):
        return 2 * function(number)

    return wrapper


def load(path, monkeypatch):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, path.stem, module)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(
    ("function", "call"),
    [
        (inverse, "tests.executor.functions:inverse"),
        (math.sqrt, "math:sqrt"),
        (operator.add, "operator:add"),
        (os.getpid, "os:getpid"),
        (np.sqrt, "numpy:sqrt"),
        (int, "builtins:int"),
    ],
)
def test_importable_functions_go_by_name(function, call):
    found = describe(function)
    assert (found.call, found.pickled) == (call, None)


def test_all_others_are_pickled(pool):
    offset = 10

    async def later(number):
        return number

    @functools.cache
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    for function, expected in [
        (fibonacci, 3),
        (lambda number: number + offset, 14),
        (functools.partial(pow, 2), 16),
        ({4: "four"}.get, "four"),
        (doubled(inverse), 0.5),
        (operator.methodcaller("bit_length"), 3),
        (later, 4),
    ]:
        assert describe(function).pickled
        assert pool.submit(function, 4).result(60) == expected


def test_each_call_has_the_variables_as_they_were_submitted(pool):
    seen = [0]

    def note(number):
        seen.append(number)
        return seen

    first = pool.map(note, [1, 2, 3])
    seen[0] = 9
    assert pool.submit(note, 4).result(60) == [9, 4]
    assert list(first) == [[0, 1], [0, 2], [0, 3]]


@pytest.mark.parametrize("module", [random, np.random])
def test_each_task_uses_its_workers_shared_generator(pool, module, caplog):
    draw, seed, generator = module.random, module.seed, module.random.__self__

    def seeded(number):
        seed(number)
        return draw()

    for function in [
        lambda _: draw(),
        lambda _, uniform=module.uniform: uniform(0, 1),
        lambda _: generator.random(),
        functools.partial(module.uniform, -1),
    ]:
        assert len(set(pool.map(function, [1] * 4))) == 4
    expected = type(generator)(7).random()
    assert list(pool.map(seeded, [7] * 4)) == [expected] * 4
    assert len({pool.submit(draw).result(60) for _ in range(4)}) == 4
    assert not caplog.text


def test_a_generator_of_ones_own_is_copied_with_a_warning(pool, caplog):
    choose = secrets.choice
    assert list(pool.map(lambda items: choose(items), ["a", "b"])) == ["a", "b"]
    assert not caplog.text
    for own in (random.Random(1), np.random.default_rng(1)):
        assert list(pool.map(lambda _, own=own: own.random(), range(2))) == [own.random()] * 2
    assert caplog.text.count("draws the same numbers") == 2


def test_submitting_one_generator_again_draws_the_warning_once(pool, caplog):
    def draw(generator):
        return pool.submit(lambda: generator.random()).result(60)

    assert draw(random.Random(1)) != draw(random.Random(2))
    assert not caplog.text
    shared = random.Random(3)
    assert len({draw(shared) for _ in range(4)}) == 1
    assert caplog.text.count("draws the same numbers") == 1


NESTED_POOLS = """
import concurrent.futures, multiprocessing, sys
from collections import namedtuple
import sigmaq

Pair = namedtuple("Pair", "number square")
offset = None

def set_up(value):
    global offset
    offset = value

def square(number):
    return Pair(number, number * number + offset)

def squares(method):
    context = multiprocessing.get_context(method)
    with context.Pool(2, set_up, [0]) as pool:
        found = pool.map(square, [1, 2])
    with concurrent.futures.ProcessPoolExecutor(1, context, set_up, [1]) as pool:
        return [pair.square for pair in [*found, pool.submit(square, 3).result()]]

print(sigmaq.Client().executor(timeout=120).submit(squares, sys.argv[1]).result())
"""


@pytest.mark.parametrize(
    "method", ["fork", *(pytest.param(m, marks=pytest.mark.long) for m in ("spawn", "forkserver"))]
)
def test_a_scripts_function_may_start_a_pool_over_another(run_script, method):
    assert run_script(NESTED_POOLS, method) == "[1, 4, 10]\n"


def test_durations_are_learned_for_each_body():
    def scaled(factor):
        return lambda number: factor * number

    assert describe(scaled(2)).kind == describe(scaled(3)).kind
    assert describe(lambda n: n + 1).kind != describe(lambda n: n + 2).kind


def test_a_function_that_cannot_be_pickled_names_the_variable(pool):
    lock = threading.Lock()
    with pytest.raises(InputError, match="as it uses `lock`"):
        pool.submit(lambda: lock.locked())
    with pytest.raises(InputError, match="not callable"):
        pool.submit("math:sqrt", 4)


def test_a_module_that_is_not_on_the_path_is_sent_whole(pool, tmp_path, monkeypatch):
    (tmp_path / "stray.py").write_text("RATE = 3\ndef g(n): return RATE * n\ndef f(n): return g(n)")
    stray = load(tmp_path / "stray.py", monkeypatch)
    assert pool.submit(stray.f, 2).result(60) == pool.submit(lambda: stray.f(2)).result(60) == 6


def test_a_pool_over_a_module_that_was_sent_whole_gives_the_way_out(pool, tmp_path, monkeypatch):
    (tmp_path / "pooling.py").write_text(
        "import multiprocessing\ndef inner(n): return n\n"
        "def outer():\n    with multiprocessing.Pool(1) as pool: return pool.map(inner, [1])"
    )
    with pytest.raises(TaskError, match=r"(?s)PicklingError.*files=\[PATH\]"):
        pool.submit(load(tmp_path / "pooling.py", monkeypatch).outer).result(60)


def test_celery_tasks_and_signatures_go_by_name(pool, tmp_path, monkeypatch):
    (tmp_path / "executor_shop.py").write_text(SHOP)
    monkeypatch.syspath_prepend(tmp_path)
    shop = load(tmp_path / "executor_shop.py", monkeypatch)
    assert describe(shop.subtract).call == "executor_shop:subtract"
    assert pool.submit(shop.subtract, 5, b=2).result(60) == (3, 1)
    assert list(pool.map(shop.subtract.s(1), [7])) == [(6, 1)]
    with pytest.raises(KeyError, match="sku"):
        pool.submit(shop.fail.si(), "ignored").result(60)
    with pytest.raises(InputError, match="chain"):
        pool.submit(shop.fail.s() | shop.fail.s())


def test_a_signatures_options_are_honoured_or_refused(client, pool, tmp_path, monkeypatch):
    (tmp_path / "options_shop.py").write_text(SHOP)
    monkeypatch.syspath_prepend(tmp_path)
    shop = load(tmp_path / "options_shop.py", monkeypatch)
    in_an_hour = datetime.now(UTC) + timedelta(hours=1)
    for options in [
        {"countdown": 3600, "queue": None},
        {"eta": in_an_hour},
        {"eta": in_an_hour.replace(tzinfo=None).isoformat()},
    ]:
        future = pool.submit(shop.subtract.s(1, 2).set(**options))
        job = client._api.get(f"/v1/jobs/{future.job_id}")
        assert job["state"] == "queued" and 1800 < job["release"] <= 3600
    linked = shop.subtract.s(1)
    linked.link(shop.fail.s())
    for signature, message in [
        (linked, "`link` .* future as an argument"),
        (shop.fail.s().on_error(shop.fail.s()), "`link_error`"),
        (shop.fail.s().set(queue="q", priority=0, retry=False), "`queue`.*`priority`.*`retry`"),
        (shop.fail.s().set(countdown="soon"), "number of seconds"),
        (shop.app.signature("elsewhere"), "not registered"),
    ]:
        with pytest.raises(InputError, match=message):
            pool.submit(signature)
        with pytest.raises(InputError, match=message):
            pool.map(signature, [1])


@pytest.mark.parametrize("task", ["subtract", pytest.param("fail", marks=pytest.mark.long)])
def test_a_celery_task_goes_by_name_on_its_first_use(tmp_path, task):
    (tmp_path / "shop.py").write_text(SHOP)
    code = (
        "import shop; from sigmaq.client.futures.functions import describe; "
        f"found = describe(shop.{task}); print(found.call, found.pickled)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=clean_env())
    assert printed.decode() == f"shop:{task} None\n"


@pytest.mark.long
def test_a_remote_site_runs_only_what_it_has_and_allows(deployment, connect, tmp_path, monkeypatch):
    deployment.start().start_worker("open", 1, "--allow-module", "*")
    deployment.start_worker("strict", 1, "--allow-module", "operator")
    client = connect()
    assert client.executor(on="strict").submit(operator.add, (1,), (2,)).result(60) == (1, 2)
    with pytest.raises(TaskError, match=r"--allow-module '\*'"):
        client.executor(on="strict").submit(lambda: 1).result(60)

    (laptop := tmp_path / "laptop").mkdir()
    (laptop / "mine.py").write_text("def f(): return b'mine'")
    monkeypatch.syspath_prepend(laptop)
    mine = load(laptop / "mine.py", monkeypatch)
    with pytest.raises(ModuleNotFoundError, match="files="):
        client.executor(on="open").submit(mine.f).result(60)
    pool = client.executor(on="open", files=[mine.__file__])
    assert pool.submit(mine.f).result(60) == pool.submit(lambda: mine.f()).result(60) == b"mine"

    deployment.start_worker("strict", 1, "--allow-module", "*")
    assert list(client.executor(on="strict").map(lambda n: n, range(6))) == list(range(6))

    monkeypatch.setattr(values, "PYTHON", "Python 3.99 (cpython)")
    with pytest.raises(TaskError, match=r"pickled by Python 3\.99 .* this worker runs Python 3"):
        pool.submit(lambda: 1).result(60)


TYPED = """
from concurrent.futures import Executor, as_completed
from typing import assert_type
import sigmaq

def add(a: int, b: int = 0) -> int: return a + b
def total(parts: list[int]) -> float: return sum(parts)
async def later() -> str: return ""

with sigmaq.local(eu=2, us=[2, 1]) as client:
    pool = client.executor(on="eu", weight=3)
    standard: Executor = pool
    one = pool.submit(add, 1)
    assert_type(one.job_id, int)
    assert_type(pool.submit(add, one, 2).result(), int)
    assert_type(pool.submit(add, 2, b=one).result(), int)
    assert_type(pool.submit(total, [one, 2]).result(), float)
    assert_type(pool.submit(total, pool.spread(add, {"eu": [1]})).result(), float)
    assert_type(pool.submit(later).result(), str)
    assert_type([each.result() for each in as_completed([one])], list[int])
    assert_type(list(pool.map(add, [1])), list[int])
    pool.submit(add, "1")  # type: ignore
    pool.submit(add, pool.submit(later))  # type: ignore
"""


@pytest.mark.long
def test_a_type_checker_follows_calls(tmp_path):
    (tmp_path / "typed.py").write_text(TYPED)
    argv = [sys.executable, "-m", "mypy", "--strict", str(tmp_path / "typed.py")]
    done = subprocess.run(argv, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
