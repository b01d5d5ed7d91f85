import gc
import gzip
import json
import re
import tracemalloc
from pathlib import Path

import pytest

from sigmaq import Task, limits
from sigmaq.errors import TooLargeError
from sigmaq.formats import json_text, load, parse_json_workload


def body(tasks):
    return f'{{"jobs": [{{"name": "a", "subjobs": [{{"cluster": "eu", "tasks": [{tasks}]}}]}}]}}'


def aliases(first, levels):
    lines = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(levels)]
    return "\n".join([f"a0: &a0 {first}", *lines])


def chained_aliases():
    lines = [f"a{n + 1}: &a{n + 1} [[[[[*a{n}]]]]]" for n in range(300)]
    return "\n".join(["a0: &a0 1", *lines])


def many_keys():
    return json.dumps(dict.fromkeys(range(limits.MAX_KEYS + 1), 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: body('{"duration": 1, "count": 1e12}'), "count is 1000000000000, but"),
        (lambda: body(",".join(['{"duration": 1, "count": 4e6}'] * 2)), "has 8,000,000 tasks"),
        (lambda: body("[" * 100_000), "nested over 64 deep"),
        (lambda: "jobs: " + "[" * 100_000, "nested over 64 deep"),
        (chained_aliases, "nested over 64 deep"),
        (lambda: body('{"call": "a:b", "args": %s}' % ("[" * 33 + "]" * 33)), "over 32 deep"),
        (lambda: aliases("1", 30), "aliases expand to over"),
        (lambda: aliases("x" * 100_000, 5), "over the limit of 256 MiB"),
        (lambda: body("[]," * (limits.MAX_VALUES // 2)), "over 12,000,000 values"),
        (many_keys, "over 100,000 keys"),
        (lambda: "job,cluster,command\na,eu," + "x" * 200_000, "over 100,000 characters"),
    ],
    ids=range(11),
)
def test_refusals_need_little_memory(refusal, make, message):
    content = make().encode()
    tracemalloc.start()
    try:
        assert message in refusal(content, kind=TooLargeError)
        assert tracemalloc.get_traced_memory()[1] < 64 * 2**20
    finally:
        tracemalloc.stop()
    assert gc.isenabled()


def swf(row):
    return f"{row} {row * 100} 0 5 1 -1 -1 -1 -1 -1 1 1 1 -1 1 {row} -1 -1\n"


@pytest.mark.parametrize(
    ("limit", "noun"), [("MAX_JOBS", "jobs"), ("MAX_TASKS", "tasks"), ("MAX_CLUSTERS", "clusters")]
)
def test_reading_stops_at_the_row_that_passes_a_limit(refusal, converted, monkeypatch, limit, noun):
    monkeypatch.setattr(limits, limit, 10)
    rows = "".join(f"j{row},c{row},1\n" for row in range(11))
    message = refusal(f'job,cluster,duration\n{rows}"never read', kind=TooLargeError)
    assert f"line 12: past the limit of 10 {noun}" in message
    log = "".join(map(swf, range(11))) + "never read"
    with pytest.raises(TooLargeError, match=f"line 11: past the limit of 10 {noun}.*--max-jobs 10"):
        converted(log, "swf")
    assert len(converted(log, "swf", max_jobs=10, machines=1).workload.jobs) == 10


def test_rows_that_form_one_job_count_as_one(converted, save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_JOBS", 2)
    assert len(converted("".join(map(swf, range(9))), "swf", batch_window=500).workload.jobs) == 2
    assert len(load(save("job,cluster,duration\na,eu,1\n b ,eu,1\nb,eu,1\n" * 9)).jobs) == 2


def test_a_csvs_counts_add_up(refusal):
    text = "job,cluster,duration,count\n" + "a,eu,1,3e6\n" * 3
    assert "line 3: past the limit of 5,000,000 tasks" in refusal(text, kind=TooLargeError)


def test_decompression_stops_at_the_limit(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BODY_BYTES", 2**22)
    endless = gzip.compress(b" " * 2**20) * 1000 + b"damage that is never reached"
    assert "over the limit of 4 MiB" in refusal(endless, kind=TooLargeError)
    with pytest.raises(TooLargeError):
        parse_json_workload(b" " * (2**22 + 1))


@pytest.mark.parametrize("chunk", [1, 2, 3, 7, 1000])
def test_commas_inside_strings_are_not_values(monkeypatch, chunk):
    monkeypatch.setattr(json_text, "_CHUNK", chunk)
    data = [",,\\", '",,', '\\\\",[{', ",\n,"]
    monkeypatch.setattr(limits, "MAX_VALUES", 4)
    assert json_text.read_json(json.dumps(data)) == data
    with pytest.raises(TooLargeError):
        json_text.read_json(json.dumps([*data, 1]))


def test_arguments_that_contain_themselves():
    args = []
    args.append(args)
    with pytest.raises(TooLargeError, match="nested"):
        Task(call="a:b", args=args)


def test_a_million_tasks_fit():
    workload = parse_json_workload(body(",".join(["1.5"] * 10**6)).encode())
    assert workload.jobs[0].subjobs[0].task_count == 10**6


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "workloads.md").read_text()
    stated = set(re.findall(r"[\d,]+ [MG]iB|\d[\d,]*(?:e-?\d+)?", manual.split("## Limits")[1]))
    for name, value in vars(limits).items():
        if name.startswith(("MIN_", "MAX_")):
            power = f"{value:.0e}".replace("e+", "e").replace("e0", "e").replace("e-0", "e-")
            forms = {f"{value:,}", f"{value / 2**20:g} MiB", f"{value / 2**30:g} GiB"}
            assert stated & (forms if isinstance(value, int) else {power}), name
