"""A value arrives as it was sent, or the user is told."""

import dataclasses
import enum
import json
import pickle
import warnings
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from sigmaq import ConversionWarning, InputError, TaskError, values
from sigmaq.client.futures.arguments import Arguments
from sigmaq_workers.executors.child import results, typed
from tests.executor.functions import same

pytestmark = pytest.mark.filterwarnings("error::sigmaq.ConversionWarning")

Point = namedtuple("Point", "x y")


class Colour(enum.Enum):
    RED = "red"


class Level(enum.IntEnum):
    HIGH = 1


class Name(str):
    __slots__ = ()


@dataclasses.dataclass(frozen=True)
class Key:
    number: int


class Summer(tzinfo):
    """A zone with clock changes and no name."""

    def utcoffset(self, moment):
        return timedelta(hours=1) + self.dst(moment)

    def dst(self, moment):
        return timedelta(hours=bool(moment and 3 < moment.month < 11))

    def tzname(self, moment):
        return None


NOON = datetime(2026, 3, 28, 12)  # the day before Berlin's clocks change
TWICE = datetime(2026, 10, 25, 2, 30, fold=1)
TABLE = np.array([(1, 2.5, "x")], dtype=[("a", "i4"), ("b", "f8"), ("c", "U1")])
CLOSE_TIMES = pd.to_datetime([0, 100], unit="ns")
KEYS = [
    *(None, True, 1, 2**70, 1.5, "red", "1", b"k", (1, 2), Decimal("1.10"), date.max, NOON),
    *(Colour.RED, Level.HIGH, Name("n"), Point(1, 2), Key(1), np.int8(3), np.str_("a\0")),
    *(pd.NaT, pd.NA, pd.Timestamp(NOON), *CLOSE_TIMES, pd.Timedelta(1, "s"), pd.Timedelta(1)),
    *(np.longdouble(1) / 3, np.datetime64(1, "ns"), np.timedelta64(1, "M"), time(1, tzinfo=UTC)),
    *(
        moment.replace(tzinfo=zone)
        for moment in (NOON, TWICE)
        for zone in (ZoneInfo("Europe/Berlin"), tz.gettz("Europe/Berlin"), tz.UTC, Summer())
    ),
]
LEAVES = [
    *KEYS,
    *(float("nan"), 1j, range(3), bytearray(b"a"), np.arange(4).reshape(2, 2), TABLE, TABLE[0]),
    *(TABLE[["b", "a"]], TABLE[["c", "a"]][0], TABLE.view(np.recarray), TABLE.view(np.recarray)[0]),
    *(np.ma.array([1, 2], mask=[0, 1]), np.ma.masked, np.array([1], np.clongdouble)),
    np.array(["a", None], np.dtypes.StringDType(na_object=None)),
    *(pd.Series([1, None], dtype="Int64"), pd.Series(["a"], dtype="category"), pd.Index([1])),
    *(pd.Series([1, 2], CLOSE_TIMES), pd.Categorical(["a"]), pd.Period("2026"), pd.Interval(0, 1)),
    pd.DataFrame({"n": [1, 2]}, pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])),
]


def any_value(random, depth):
    if not depth or random.random() < 0.2:
        return random.choice(LEAVES)
    items = [any_value(random, depth - 1) for _ in range(random.randint(1, 2))]
    by_key = {}
    for item in items:
        key = random.choice(KEYS)
        if all(hash(key) != hash(other) for other in by_key):  # pd.NA refuses to be compared
            by_key[key] = item
    objects = np.empty(len(items), object)
    for place, item in enumerate(items):
        objects[place] = item
    kept = [items, tuple(items), deque(items, 5), objects, set(by_key), by_key, OrderedDict(by_key)]
    changed = [defaultdict(list, by_key), Point(items[0], 0), pd.Series(objects, dtype=object)]
    return random.choice([*kept, Counter(by_key), {"key": items}, random.choice(changed)])


def signature(value):
    """What two values share only if they are equal, and of one type at every depth."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.names:
            return type(value), [(name, signature(value[name])) for name in value.dtype.names]
        items = list(map(signature, value.flat)) if value.dtype == object else repr(value)
        return type(value), value.dtype, value.shape, items
    if isinstance(value, dict):
        return type(value), [(signature(key), signature(item)) for key, item in value.items()]
    if isinstance(value, set):
        return set, sorted(repr(signature(member)) for member in value)
    if isinstance(value, list | tuple | deque):
        return type(value), list(map(signature, value)), getattr(value, "maxlen", None)
    if type(value) is datetime:
        return datetime, value.isoformat(), value.fold, (value + timedelta(2)).isoformat()
    return type(value), repr(value)


def as_argument(value):
    arguments = Arguments(hub=None)
    arguments.add_call([value], {})
    return values.from_text(arguments.texts[0])[0][0], arguments.conversion


def as_result(value):
    reply = typed.answer(lambda *_: value, ["[[],{}]"], {})
    return values.from_text(reply["result"]), reply.get("conversion")


@pytest.mark.parametrize("send", [as_argument, as_result])
def test_any_value_is_kept_or_reported_or_refused(send):
    random, fates = Random(1), Counter()
    for value in [*LEAVES, *(any_value(random, 3) for _ in range(600))]:
        try:
            arrived, conversion = send(value)
        except (InputError, results.UnstorableError) as error:
            assert "args[0]" in str(error) or "travel: result" in str(error)
            fates["refused"] += 1
            continue
        assert (signature(arrived) == signature(value)) == (conversion is None), value
        assert not isinstance(value, dict | set) or len(arrived) == len(value)
        fates["reported" if conversion else "kept"] += 1
    assert min(fates[fate] for fate in ("kept", "reported", "refused")) > 5, fates


@pytest.mark.long
def test_any_value_is_kept_or_reported_or_refused_on_a_real_worker(pool):
    random = Random(2)
    samples = [*LEAVES, *(any_value(random, 2) for _ in range(100))]
    samples = pickle.loads(pickle.dumps(samples))  # as the closures will hold them
    made = [pool.submit(lambda value=value: value) for value in samples]
    for value, future in zip(samples, made, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConversionWarning)
            error = future.exception(120)
        if error:
            assert "the result cannot travel: result" in str(error)
        else:
            assert len(caught) == (signature(future.result()) != signature(value)), value


def test_a_changed_result_draws_one_warning_at_the_line_that_reads_it(client, pool):
    future = pool.submit(lambda: {"rows": [Point(1, 2), Point(3, 4)], Colour.RED: 1})
    with pytest.warns(ConversionWarning) as caught:
        assert future.result(60) == future.result() == {"rows": [(1, 2), (3, 4)], "red": 1}
    (warning,) = caught
    assert warning.filename == __file__
    assert "result['rows'][0] went from Point to tuple" in str(warning.message)
    assert "a key of result went from Colour to str" in str(warning.message)
    rows = [{"sigmaq:tuple": [1, 2]}, {"sigmaq:tuple": [3, 4]}]
    assert client.results(future.job_id)[0].result == {"sigmaq:dict": [["rows", rows], ["red", 1]]}


@pytest.mark.parametrize("parent_has_ended", [False, True])
def test_a_result_that_only_passes_between_tasks_draws_it_too(client, pool, parent_has_ended):
    series = pool.submit(lambda: pd.Series([10, 20, 30], index=[1, 2, 4]))
    if parent_has_ended:
        client.wait(series.job_id, timeout=60)
    total = pool.submit(sum, pool.submit(same, series))
    with pytest.warns(ConversionWarning, match="result went from Series to dict") as caught:
        assert total.result(60) == 7
        series.result()
    assert len(caught) == 1


def test_a_map_draws_one_warning_and_so_does_a_job_that_nobody_reads(client, pool):
    with pytest.warns(ConversionWarning, match="Level to int") as caught:
        assert list(pool.map(lambda n: n or Level.HIGH, [5, 0, 0, 0], chunksize=2)) == [5, 1, 1, 1]
    assert len(caught) == 1
    with pytest.warns(ConversionWarning) as caught, client.executor() as other:
        other.spread(lambda _: Colour.RED, {"eu": [1], "us": [2]})
    assert len(caught) == 1


def test_a_filter_can_make_the_warning_an_error(pool):
    is_red = pool.submit(lambda colour: colour == Colour.RED, pool.submit(lambda: Colour.RED))
    assert isinstance(is_red.exception(60), ConversionWarning)
    with pytest.raises(ConversionWarning, match="Colour to str"):
        is_red.result()


def test_a_changed_argument_draws_the_warning(pool, tmp_path):
    mapped = np.memmap(tmp_path / "numbers", "u1", "w+", shape=2)
    with pytest.warns(ConversionWarning, match=r"args\[0\] went from defaultdict to dict"):
        assert pool.submit(same, defaultdict(int, a=1)).result(60) == {"a": 1}
    with pytest.warns(ConversionWarning, match="item 1 .* from memmap to ndarray") as caught:
        assert list(pool.map(len, [[], mapped, mapped])) == [0, 2, 2]
    assert len(caught) == 1


YEARS = range(2024, 2026)
MASKED_DATES = np.ma.array(np.array(["2026-01-01", "2026-01-02"], "M8[D]"), mask=[0, 1])


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (pd.Series([1, 2]), [1, 2]),
        (pd.Series([1, 2], YEARS), {2024: 1, 2025: 2}),
        (pd.Series([1, 2])[::-1], {1: 2, 0: 1}),
        (pd.DataFrame({"n": [1, 2]}, [0, 1]), [{"n": 1}, {"n": 2}]),
        (pd.DataFrame({"n": [1, 2]}, YEARS), [{"index": 2024, "n": 1}, {"index": 2025, "n": 2}]),
        (MASKED_DATES, ["2026-01-01", None]),
        (np.ma.array(np.array([1, 2], "m8[s]"), mask=[1, 0]), [None, 2.0]),
    ],
)
def test_labels_and_masks_are_kept(value, expected):
    assert as_result(value)[0] == expected
    assert results.encode(value) == json.dumps(expected)


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (pd.Series([1, 2], CLOSE_TIMES), r"\] has a key that has nanoseconds"),
        (pd.DataFrame({"at": CLOSE_TIMES}), r"\]\[1\]\['at'\] has nanoseconds"),
        (pd.Timedelta(1), r"\] has nanoseconds"),
        ({Colour.RED: 1, "red": 2}, r"\] has two keys that would both become 'red'"),
        ({pd.NaT, None}, r"\] has two members that would both become None"),
        ({Key(1): 1}, r"\] has a key that would become a dict"),
        (pd.Series([1, 2], ["a", "a"]), r"\] repeats a label"),
        (NOON.replace(tzinfo=Summer()), r"\] is in the time zone .* no IANA name"),
        (NOON.replace(tzinfo=tz.tzstr("CET-1CEST")), r"\] is in the time zone .* no IANA name"),
    ],
)
def test_a_change_that_would_lose_data_names_the_place(value, problem):
    with pytest.raises(results.UnstorableError, match=rf"result\['part'{problem}"):
        as_result({"part": value})


def test_a_task_fails_rather_than_lose_data(pool):
    with pytest.raises(TaskError, match="result has a key that has nanoseconds"):
        pool.submit(lambda: pd.Series([1, 2], CLOSE_TIMES)).result(60)


def test_a_plain_result_loses_no_data_either():
    for first, second in [(1, "1"), (None, "null"), (True, "true"), (1e22, "1e+22")]:
        with pytest.raises(results.UnstorableError, match=r"result\[0\] has two keys"):
            results.encode([{first: "a", second: "b"}])
    assert results.encode({1: np.longdouble(0.5), "2": 0}) == '{"1": 0.5, "2": 0}'
    if (third := np.longdouble(1) / 3) != float(third):  # on some processors it is only a float
        with pytest.raises(results.UnstorableError, match="more digits"):
            results.encode(third)


def test_arithmetic_across_a_clock_change_is_as_in_the_caller(pool):
    def later(moment):
        return moment + timedelta(days=2)

    zones = [tz.gettz("Europe/Berlin"), ZoneInfo("Europe/Berlin"), tz.tzoffset(None, 60), tz.UTC]
    moments = [moment.replace(tzinfo=zone) for zone in zones for moment in (NOON, TWICE)]
    found = list(pool.map(later, moments))
    assert list(map(signature, found)) == [signature(later(moment)) for moment in moments]
    with pytest.raises(InputError, match=r"args\[0\] is in the time zone"):
        pool.submit(later, NOON.replace(tzinfo=Summer()))


def test_a_pytz_zone_is_kept():
    berlin = pytest.importorskip("pytz").timezone("Europe/Berlin")
    noon = berlin.localize(NOON)
    for moment in (noon, noon + timedelta(days=2), NOON.replace(tzinfo=berlin)):
        assert repr(as_argument(moment)[0]) == repr(moment)


def test_a_site_does_not_guess_at_what_it_cannot_read():
    elsewhere = {"sigmaq:datetime": ["2026-01-01T00:00+01:00", "Mars/Olympus", 0]}
    with pytest.raises(typed.MissingError, match=r"Mars/Olympus.* is unknown here"):
        typed.answer(lambda *_: None, [json.dumps([[elsewhere], {}])], {})
    written = values.Writer(repr).write(np.longdouble(1))
    written["sigmaq:numpy"]["longdouble"] += 1
    with pytest.raises(ValueError, match="another kind of processor"):
        values.read(written)


@pytest.mark.parametrize("code", np.typecodes["AllInteger"] + np.typecodes["AllFloat"] + "?")
def test_every_numeric_scalar_keeps_its_type(code):
    number = np.dtype(code).type(1)
    arrived, conversion = as_result(number)
    assert (type(arrived), arrived, conversion) == (type(number), number, None)


def test_fields_may_be_in_any_order(pool):
    back = pool.submit(same, TABLE[["b", "a"]]).result(60)
    assert (back.dtype.names, back.tolist()) == (("b", "a"), [(2.5, 1)])
