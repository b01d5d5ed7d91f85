import json
from datetime import timedelta

import jsonschema_rs
import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigmaq import Cluster, InputError, Job, Subjob, Task, Workload
from sigmaq.formats import parse_cluster, parse_seconds, parse_workload
from sigmaq.limits import MAX_NAME_LENGTH

NAN, INF = float("nan"), float("inf")
SCHEMA = jsonschema_rs.validator_for(Workload.model_json_schema())


def with_job(**fields):
    return {"jobs": [{"name": "report", "subjobs": [{"cluster": "eu", "tasks": [1]}], **fields}]}


def with_task(task):
    return with_job(subjobs=[{"cluster": "eu", "tasks": [1, task]}])


def with_clusters(*clusters):
    return {"clusters": list(clusters), **with_job()}


def with_host(**host):
    return with_clusters({"name": "eu", "hosts": [host]})


def at(**place):
    return with_job(subjobs=[{**place, "tasks": [1]}])


EVERYTHING = {
    "clusters": [
        {"name": "eu", "machines": 8},
        {"name": "us", "speeds": [2, 0.5]},
        {
            "name": "lab",
            "hosts": [{"machines": 4, "memory": 512, "gpus": 2, "count": 3}, {"speeds": [2]}],
        },
    ],
    "jobs": [
        {
            "name": "<b>'résumé' \"x\" 🚀",
            "weight": 0,
            "release": 1,
            "due": 600,
            "fail_fast": True,
            "subjobs": [
                {"cluster": "eu", "release": 2.5, "tasks": [0, {"duration": 1e-6, "count": 2}]},
                {
                    "cluster": "us",
                    "tasks": [
                        {"command": "a\nb", "env": {"A": ""}, "cwd": "/", "retries": 2},
                        {"command": ["echo", ""], "timeout": 60, "kind": "quick"},
                        {"call": "a.b:C.d", "args": [None, [1.5]], "kwargs": {"k": {"": True}}},
                    ],
                },
                {
                    "any_of": ["lab", "us"],
                    "tasks": [{"duration": 1, "cpus": 2, "memory": 9, "gpus": 1}],
                },
                {"any_of": "all", "tasks": [1]},
            ],
        }
    ],
}

# Rules that a JSON schema can state too.
SHAPE_RULES = [
    (at(any_of="eu"), 'any_of is "eu", but must be "all", or a list of clusters, such as ["eu"]'),
    (at(any_of="eu,us"), 'such as ["eu", "us"] (at jobs[0].subjobs[0].any_of)'),
    (at(any_of="ALL"), 'must be "all", or a list of clusters (at'),
    (at(any_of=[]), "any_of is empty, but must have at least one entry"),
    (at(any_of=3), 'any_of is 3, but must be "all", or a list'),
    (at(any_of=["eu", 3]), "any_of[1] is 3, but must be text"),
    (at(any_of="all", cluster="eu"), "has both cluster and any_of"),
    (at(cluster=["eu", "us"]), "must be one name: for any of several, use any_of"),
    (at(clusters=["eu", "us"]), 'did you mean "any_of"?'),
    (at(cluster="eu", cpus=4), 'unknown key "cpus": it belongs on an entry of `tasks`'),
    (with_task({"duration": 1, "memory": 0}), "memory is 0, but must be at least 1M: for no limit"),
    (with_task({"duration": 1, "memory": "8 gigs"}), "must be MiB, or a size such as 512M or 8G"),
    (with_task({"duration": 1, "memory": True}), "memory is true, but must be MiB, or a size"),
    (with_task({"duration": 1, "gpus": "0,1"}), 'gpus is "0,1", but must be a count'),
    (with_task({"duration": 1, "cpus": 0.5}), "cpus is 0.5, but must be a whole number"),
    (with_task({"duration": 1, "mem": "1G"}), 'did you mean "memory"?'),
    (with_host(cpus=4), 'cluster "eu": unknown key "cpus": did you mean "machines"?'),
    (with_host(machines=4, memroy=1), 'did you mean "memory"? (at clusters[0].hosts[0].memroy)'),
    (with_host(machines=4, gpus=[0, 1]), "gpus is a list, but must be a count"),
    (with_host(gpus=1), "the host needs machines"),
    (with_clusters({"name": "eu", "machines": 4, "gpus": 1}), "belongs on an entry of `hosts`"),
    (with_job(weight=-1), 'job "report": weight is -1, but must be at least 0 (at jobs[0].weight)'),
    (with_job(weight=True), "weight is true, but must be a number"),
    (with_job(weight="3"), 'weight is "3", but must be a number'),
    (with_job(weight=1e13), "must be at most 1,000,000,000,000"),
    (with_job(due=1e11), "due is 100000000000.0, but must be at most 10,000,000,000"),
    (with_job(release="1:30"), "write 1h30m or 1m30s"),
    (with_job(fail_fast=1), "fail_fast is 1, but must be true or false"),
    (with_job(wieght=2), 'job "report": unknown key "wieght": did you mean "weight"?'),
    (with_job(colour=2), 'expected one of "name", "weight"'),
    (with_job(name=7), "name is 7, but must be text"),
    (with_job(name=" "), "must not be blank"),
    (with_job(name="a\x1b[0m"), r'name is "a\x1b[0m", but must not be blank or hold control'),
    (with_job(name="x" * 257), "must have at most 256 characters"),
    (with_job(subjobs=[]), "subjobs is empty, but must have at least one entry"),
    (with_job(subjobs=[{"cluster": "eu", "tasks": []}]), 'cluster "eu": tasks is empty'),
    (with_job(subjobs=[{"cluster": "eu", "task": [1]}]), 'did you mean "tasks"?'),
    (with_job(subjobs=[{"tasks": [1]}]), 'job "report": cluster is missing'),
    ({"jobs": []}, "jobs is empty"),
    ([1], "the workload is a list, but must be an object"),
    (with_task(-2), "the task is -2, but must be at least 0 (at jobs[0].subjobs[0].tasks[1])"),
    (with_task(True), "the task is true, but must be a number"),
    (with_task("soon"), 'the task is "soon", but must be seconds'),
    (with_task({}), "needs a command, a call or, to be simulated, a duration"),
    (with_task({"comand": "ls"}), 'unknown key "comand": did you mean "command"?'),
    (with_task({"command": "ls", "call": "a:b"}), "has both command and call"),
    (with_task({"command": "ls", "args": [1]}), "args needs a call"),
    (with_task({"duration": 1, "kwargs": {"a": 1}}), "kwargs needs a call"),
    (with_task({"duration": 1, "cwd": "/"}), "cwd needs a command or a call"),
    (with_task({"command": 3}), "command is 3, but must be text"),
    (with_task({"command": []}), "command is empty"),
    (with_task({"command": ["sleep", 3]}), "command[1] is 3, but must be text"),
    (with_task({"command": "a\0"}), "must not hold a NUL"),
    (with_task({"call": "a.b"}), 'call is "a.b", but must be module:function'),
    (with_task({"call": "../a:b"}), "must be module:function"),
    (with_task({"command": "ls", "env": {"A=B": "1"}}), 'a key is "A=B", but a variable'),
    (with_task({"command": "ls", "env": {"A": 1}}), "env.A is 1, but must be text"),
    (with_task({"command": "ls", "timeout": 0}), "timeout is 0, but must be above 0"),
    (with_task({"command": "ls", "retries": 1001}), "must be at most 1,000"),
    (with_task({"duration": 1, "count": 0}), "count is 0, but must be at least 1"),
    (with_task({"duration": 1, "count": 1.5}), "count is 1.5, but must be a whole number"),
    (with_task({"duration": 1, "count": True}), "count is true, but must be a whole number"),
    (with_clusters({"name": "eu"}), 'cluster "eu": the cluster needs machines'),
    (with_clusters({"name": "eu", "machines": 1, "speeds": [1]}), "has both machines and speeds"),
    (with_clusters({"name": "eu", "speeds": [1, 0]}), "speeds[1] is 0, but must be at least 1e-06"),
]
OTHER_RULES = [
    (with_job(weight=NAN), "weight is NaN, but must be a finite number"),
    (with_task(INF), "the task is Infinity, but must be a finite number"),
    (with_task(10**400), "must be a smaller number"),
    (with_job(name="\ud800"), r'name is "\ud800", but must not hold half of a surrogate pair'),
    (with_job(**{"\ud800": 1}), "surrogate"),
    (with_task({"command": ["", "a"]}), "command[0] is empty"),
    (with_task({"call": "a:b", "args": [[2**63]]}), "args[0][0] is 9223372036854775808, but"),
    (with_task({"call": "a:b", "args": [NAN]}), "args[0] is NaN, but must be finite"),
    (with_task({"call": "a:b", "args": [{1: 2}]}), "args[0] has the key 1, which must be text"),
    (with_task({"call": "a:b", "args": [b""]}), "args[0] is a Python bytes, but must be JSON"),
    (with_task({"call": "a:b", "kwargs": {"a": "\udc00"}}), "kwargs.a is"),
    (with_task({"call": "a:b", "kwargs": {"\0": 1}}), "must not hold a NUL"),
    ({"jobs": with_job()["jobs"] * 2}, 'job "report": name repeats that of jobs[0]'),
    (with_job(subjobs=[{"cluster": "eu", "tasks": [1]}] * 2), "put their tasks in one subjob"),
    (with_clusters(*[{"name": "eu", "machines": 1}] * 2), "name repeats that of clusters[0]"),
]


@pytest.mark.parametrize(("data", "message"), SHAPE_RULES + OTHER_RULES, ids=ascii)
def test_a_broken_rule_is_named(data, message):
    with pytest.raises(InputError) as caught:
        parse_workload(data)
    assert message in str(caught.value)


def test_the_schema_agrees_with_the_model():
    assert SCHEMA.is_valid(EVERYTHING)
    assert SCHEMA.is_valid(with_task({"duration": "1h30m", "count": 2.0, "command": None}))
    assert [message for data, message in SHAPE_RULES if SCHEMA.is_valid(data)] == []


@pytest.mark.parametrize(
    "size", ["8 GB", "8Gi", "8g", "8192", 8192.0, np.int64(8192), "0.0078125T"]
)
def test_memory_has_many_spellings(size):
    assert Task(duration=1, memory=size).memory == 8192


@pytest.mark.parametrize(
    ("place", "hint"),
    [
        ({"any_of": ["all"]}, "write `any_of: all`, with no brackets"),
        ({"any_of": ["eu, us"]}, 'give any_of a list: ["eu", "us"]'),
        ({"cluster": "eu;us"}, 'give any_of a list: ["eu", "us"]'),
    ],
)
def test_a_list_or_all_is_not_taken_for_a_new_cluster(place, hint):
    with pytest.raises(InputError) as caught:
        parse_workload(at(**place)).require_clusters(["eu", "us"])
    assert hint in str(caught.value)


def test_every_field_is_described():
    schema = Workload.model_json_schema()
    for model in [schema, *schema["$defs"].values()]:
        assert all(field["description"] for field in model["properties"].values())


def test_to_dict_gives_back_what_was_read():
    assert parse_workload(EVERYTHING).to_dict() == EVERYTHING


def test_tasks_are_indexed_after_repeats():
    subjob = Subjob(cluster="eu", tasks=[4, Task(command=["ls", "-l"], count=2), "1m"])
    assert subjob.task_count == 4
    assert subjob.durations() == [4, None, None, 60]
    assert subjob.kinds() == [None, "ls -l", "ls -l", None]


def test_long_commands_get_short_distinct_labels():
    tasks = [Task(command="x" * 5000 + end) for end in "ab"]
    first, second = Subjob(cluster="eu", tasks=tasks).kinds()
    assert first != second
    assert len(first) == MAX_NAME_LENGTH


def test_python_values_are_accepted():
    task = Task(call="a:b", args=(np.float64(1), (2,)), count=np.int64(3), timeout=timedelta(1))
    assert (orjson.dumps(task.args), task.count, task.timeout) == (b"[1.0,[2]]", 3, 86_400)
    assert Subjob(cluster="eu", tasks=np.array([1, 2])).tasks == [1, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Task(comand="ls"), 'unknown key "comand": did you mean "command"?'),
        (lambda: Task(duration=-1), "duration is -1, but must be at least 0"),
        (lambda: Job(name="a", subjobs=[]), 'job "a": subjobs is empty'),
        (lambda: Cluster(name="eu", machines=0), 'cluster "eu": machines is 0'),
        (lambda: Subjob(cluster="eu", tasks=[{"count": 2}]), 'cluster "eu": the task needs'),
    ],
)
def test_constructors_raise_input_errors(build, message):
    with pytest.raises(InputError) as caught:
        build()
    assert str(caught.value).startswith(message)


def test_clusters_may_be_declared_or_known():
    workload = parse_workload(with_clusters({"name": "us", "machines": 1}))
    workload.require_clusters(["eu"])
    with pytest.raises(InputError, match=r'"report": unknown cluster "eu" .*did you mean "EU1"'):
        workload.require_clusters(["EU1"])


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "90": 90,
        "1e3": 1000,
        "90s": 90,
        "250ms": 0.25,
        "5m": 300,
        "1h30m": 5400,
        " 1.5 h ": 5400,
        "1d 1m 1ms": 86_460.001,
        "1:30:00": 5400,
    }.items(),
)
def test_times(text, seconds):
    assert parse_seconds(text) == pytest.approx(seconds, rel=1e-12)


@pytest.mark.parametrize("text", ["", "-1", "nan", "1e999", "1h30", "5M", "1m1h", "1:30", "1,5"])
def test_bad_times(text):
    with pytest.raises(InputError, match=f'the time is "{text}", but'):
        parse_seconds(text)


def test_cluster_flags():
    assert parse_cluster("eu=8") == Cluster(name="eu", machines=8)
    assert parse_cluster("a=b = 2, 0.5") == Cluster(name="a=b", speeds=[2, 0.5])
    assert parse_cluster("us=2,") == Cluster(name="us", speeds=[2])
    assert parse_cluster("us=+1e+2,+1") == Cluster(name="us", speeds=[100, 1])


def test_cluster_flags_with_hosts():
    large = {"count": 4, "machines": 16, "memory": 65536, "gpus": 2}
    hosts = [large, {"speeds": [2, 1], "gpus": 1}, {"machines": 8}]
    assert parse_cluster("eu=4x16:64G:2gpus + 2,1:1GPU+8") == Cluster(name="eu", hosts=hosts)


@pytest.mark.parametrize(
    "text",
    [
        *("eu", "=8", "eu=", "eu=0", "eu=1.5", "eu=1,,2", "eu=1,nan"),
        *("eu=8+", "eu=0x8", "eu=8:2", "eu=8:0G", "eu=8:1G:2G", "eu=8:gpus", "eu=2x"),
    ],
)
def test_bad_cluster_flags(text):
    with pytest.raises(InputError, match="cluster"):
        parse_cluster(text)


def places(node, place=()):
    yield place
    if isinstance(node, dict | list):
        for step, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from places(child, (*place, step))


WORDS = st.sampled_from(["jobs", "tasks", "name", "count", "[key]", "\0task", "a:b", "\ud800"])
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(st.sampled_from(list(places(EVERYTHING))[1:]), JUNK)
def test_any_value_anywhere_is_refused_or_can_be_stored(place, junk):
    data = parent = json.loads(json.dumps(EVERYTHING))
    for step in place[:-1]:
        parent = parent[step]
    parent[place[-1]] = junk
    try:
        workload = parse_workload(data)
    except InputError as error:
        assert str(error).isprintable()
    else:
        stored = orjson.dumps(workload.to_dict())
        assert b"\\u0000" not in stored
        assert parse_workload(orjson.loads(stored)) == workload
