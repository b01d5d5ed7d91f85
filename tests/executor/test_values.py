"""Arguments and results keep their types, as data."""

import dataclasses
import enum
import json
import sys
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as st_numpy

from sigmaq import ConversionWarning, InputError, Job, Subjob, Task, TaskError, values
from tests.executor.functions import everything, same

SAMPLES = [
    [None, True, 1, 1.0, -0.0, "é", {"a": [1]}],
    [b"\x00\xff", bytearray(b"a"), "a\0b", "\ud83d\ude00", "\udc80", {"\udc80": 1, "\0": 2}],
    [2**63, -(2**70), float("nan"), float("-inf"), 1 + 2j, range(1, 9, 2), slice(1, None)],
    [(), (1, [2, (3,)]), {1, 2}, frozenset({(1, 2)}), deque([1], maxlen=3)],
    [{1: "a", (2, 3): None, None: 1, b"k": 2}, Counter("aab"), OrderedDict(b=1, a=2)],
    [date(2026, 1, 2), time(1, 2, 3, 4), timedelta(-1, 5, 7), datetime(2026, 1, 2, tzinfo=UTC)],
    [datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))],
    [time(1, tzinfo=timezone(timedelta(hours=-3))), datetime.min],
    [Decimal("1.10"), Decimal("NaN"), Fraction(1, 3), UUID(int=5)],
    [Path("/a/b"), PurePosixPath("a"), PureWindowsPath("C:/a")],
    [np.float32(1.5), np.float64("nan"), np.uint8(3), np.True_, np.str_(""), np.datetime64("2026")],
    [np.arange(6, dtype=">i2").reshape(2, 3).T, np.zeros((0, 3)), np.array(5), np.array(["ab"])],
    [np.array([(1, 2.5)], dtype=[("a", "i4"), ("b", "f4")]), np.array([{1}, None, [2]], object)],
    [np.array(["a", "bc"], dtype="T")],
    [{"sigmaq:tuple": [1]}, {"sigmaq:input": ["x", True]}, {"sigmaq:int": 1, "b": 2}, "sigmaq:"],
]
Point = namedtuple("Point", "x y")


class Colour(enum.IntEnum):
    RED = 1


@dataclasses.dataclass
class Reading:
    at: date


def refuse(value):
    raise values.CannotTravelError("is unknown")


def round_trip(value):
    return values.from_text(values.as_text(values.Writer(refuse).write(value)))


def test_every_kind_reaches_the_function_and_comes_back(pool):
    assert [repr(each) for each in pool.map(same, SAMPLES)] == list(map(repr, SAMPLES))
    assert list(pool.map(repr, SAMPLES)) == list(map(repr, SAMPLES))


def test_values_keep_their_types_from_one_call_to_the_next(pool):
    assert pool.submit(repr, pool.submit(same, SAMPLES)).result() == repr(SAMPLES)


def test_keywords_may_have_any_name(pool):
    keywords = {"fn": 1, "sigmaq:tuple": (2,), "_future_0": 3}
    assert pool.submit(everything, **keywords).result() == ((), keywords)


def test_large_values_travel(pool):
    assert pool.submit(np.sum, np.ones(1_000_000)).result() == 1_000_000
    assert pool.submit(same, 10**5000).result() == 10**5000


QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=40)
_KEYS = st.text() | st.integers() | st.binary() | st.dates() | st.just("sigmaq:set")
_LEAVES = _KEYS | st.floats() | st.decimals() | st.datetimes() | st.timedeltas() | st.none()


@QUICK
@given(st.recursive(_LEAVES, lambda v: st.lists(v) | st.tuples(v, v) | st.dictionaries(_KEYS, v)))
def test_any_nesting_round_trips(value):
    assert repr(round_trip(value)) == repr(value)


@QUICK
@given(st_numpy.arrays(st_numpy.scalar_dtypes(), st_numpy.array_shapes(min_dims=0, min_side=0)))
def test_any_array_round_trips(array):
    back = round_trip(array)
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert back.flags.writeable


def test_what_json_can_say_is_stored_as_it_is(client, pool):
    future = pool.submit(same, {"a": [1, None]})
    future.result()
    assert client.results(future.job_id)[0].result == {"a": [1, None]}


def test_reading_imports_nothing_that_the_data_names():
    assert values.read({"sigmaq:this": "s"}) == {"sigmaq:this": "s"}
    zoned = values.read({"sigmaq:datetime": ["2026-01-01T00:00+01:00", "this/s", 0]})
    assert zoned.utcoffset() == timedelta(hours=1)
    pointers = {"dtype": [["a", "|O"]], "shape": [1], "bytes": "AAAAAAAAAAE="}
    with pytest.raises(ValueError, match="OBJECT"):
        values.read({"sigmaq:array": pointers})
    assert "this" not in sys.modules


def test_an_argument_that_cannot_travel_is_named_and_nothing_is_stored(client, pool):
    before = client.jobs(limit=1)
    loop = []
    loop.append(loop)
    for call, message in [
        (
            lambda: pool.submit(same, [1, {"a": object()}]),
            r"args\[0\]\[1\]\['a'\] is of type object",
        ),
        (lambda: pool.submit(same, value=Point(1, 2)), r"kwargs\['value'\] is of type Point"),
        (lambda: pool.submit(same, {object(): 1}), r"args\[0\] has a key that is of type object"),
        (lambda: pool.submit(same, loop), "contains itself"),
        (lambda: pool.map(same, [1, Colour.RED]), "for item 1 cannot travel"),
        (lambda: pool.spread(same, {"eu": [1], "us": [len]}), 'for item 0 of "us"'),
        (lambda: pool.submit(same, bytes(50 * 2**20)), "over the limit"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert [job.id for job in client.jobs(limit=1)] == [job.id for job in before]


def test_other_results_take_their_nearest_form(pool):
    made = pool.submit(lambda: [Point(1, 2), Colour.RED, Reading(date.min), defaultdict(int, a=1)])
    with pytest.warns(ConversionWarning):
        assert repr(made.result()) == repr([(1, 2), 1, {"at": date.min}, {"a": 1}])


def test_a_result_that_cannot_travel_is_named_and_not_retried(client):
    future = client.executor(on="eu", retries=3).submit(lambda: {"a": [object()]})
    with pytest.raises(TaskError, match=r"result\['a'\]\[0\] is of type object"):
        future.result()
    assert len(list(client.logs(future.job_id))) == 1


def plain(client, **task):
    return client.submit(Job(name="plain", subjobs=[Subjob(cluster="us", tasks=[Task(**task)])]))


def test_a_plain_jobs_results_can_be_an_input(client):
    odd = {"sigmaq:int": "no number"}
    batch = plain(client, call="tests.executor.functions:same", args=[odd], count=2)
    future = client.executor(on="eu", inputs={"rows": batch}).submit(everything, (1,))
    assert future.result() == (((1,),), {"rows": [odd, odd]})


def test_plain_tasks_get_an_executors_results_in_their_plain_forms(client, pool):
    parent = pool.submit(same, (date(2026, 1, 2), Counter("aa"), np.arange(2))).job_id
    expected = [["2026-01-02", {"a": 2}, [0, 1]]]
    call = plain(client, call="json:dumps", inputs={"obj": parent})
    command = plain(client, command="cp $SIGMAQ_INPUTS/x.json $SIGMAQ_RESULT", inputs={"x": parent})
    client.wait([call, command], timeout=60)
    assert json.loads(client.results(call)[0].result) == expected
    assert client.results(command)[0].result == expected
