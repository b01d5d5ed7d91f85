"""Jobs that wait for others, as a workload states them."""

import pytest

from sigmaq import InputError
from sigmaq.formats import parse_workload


def job(name, *tasks, **settings):
    return {"name": name, "subjobs": [{"cluster": "eu", "tasks": list(tasks) or [1]}], **settings}


def test_inputs_imply_after_which_outranks_after_any():
    merge = job("merge", {"call": "m:f", "inputs": {"x": "a", "y": 7}}, after_any=["a", "b", 8.0])
    workload = parse_workload({"jobs": [merge, job("a"), job("b")]})
    assert workload.jobs[0].parents() == {"a": True, "b": False, 7: True, 8: False}
    assert parse_workload(workload.to_dict()) == workload


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        ([job("count"), job("b", after=["cuont"])], 'after.0. is "cuont".*did you mean "count"'),
        ([job("b", after_any=["12"])], "give an earlier job's id as a number"),
        ([job("b", {"call": "m:f", "inputs": {"x": "a"}})], 'inputs.x is "a", but no job'),
        ([job("a", after=["a"])], 'cycle.*"a" waits for "a"'),
        (
            [job("a", after=["b"]), job("b", after_any=["c"]), job("c", after=["a"])],
            '"a" waits for "b" waits for "c" waits for "a"',
        ),
        ([job(f"j{n}", after=[f"j{(n + 1) % 5000}"]) for n in range(5000)], "4,992 more"),
        ([job("a", after="b"), job("b")], "must be a list"),
        ([job("a", after=[0])], "must be at least 1"),
        ([job("a", {"call": "m:f", "inputs": {"../x": 1}})], "letters, digits and _"),
        ([job("a", {"call": "m:f", "inputs": {"x": 1}, "kwargs": {"x": 2}})], "in kwargs too"),
    ],
)
def test_what_could_never_run_is_refused_by_name(jobs, message):
    with pytest.raises(InputError, match=message):
        parse_workload({"jobs": jobs})
