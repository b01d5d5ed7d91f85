import pytest
import yaml

from sigmaq.formats import load


def document(task="1", name="a"):
    return f"jobs:\n- name: {name}\n  subjobs:\n  - cluster: {name}\n    tasks:\n    - {task}\n"


@pytest.fixture
def task(save):
    return lambda text: load(save(document(text))).to_dict()["jobs"][0]["subjobs"][0]["tasks"][0]


@pytest.mark.parametrize("name", ["no", "On", "null", "007", "1e3", "1.10", "1:30", "2026-12-01"])
def test_names_stay_as_written(save, name):
    job = load(save(document(name=name))).jobs[0]
    assert job.name == job.subjobs[0].cluster == name


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e3", 1000),
        ("1_000", 1000),
        (".5", 0.5),
        ("1h30m", 5400),
        ("{command: true, duration: null}", {"command": "true"}),
        ("{command: [seq, 010, no, null]}", {"command": ["seq", "010", "no", "null"]}),
        (
            "{command: a, env: {V: 3.10, NO: off}}",
            {"command": "a", "env": {"V": "3.10", "NO": "off"}},
        ),
        (
            "{call: 'a:b', args: [1, 1e3, '1', true, ~, 'no', 1:30, 2026-12-01, !!str 5]}",
            {"call": "a:b", "args": [1, 1000, "1", True, None, "no", "1:30", "2026-12-01", "5"]},
        ),
        (
            "{call: 'a:b', kwargs: {name: 5, 1: x}}",
            {"call": "a:b", "kwargs": {"name": 5, "1": "x"}},
        ),
    ],
)
def test_scalars_take_their_fields_type(task, text, expected):
    assert task(text) == expected


def test_anchors_and_merges(save):
    tasks = "&base {command: a, retries: 2}\n    - *base\n    - {retries: 3, <<: *base}"
    text = "---\n" + document(tasks) + "  fail_fast: yes\n---\n"
    job = load(save(text)).jobs[0]
    assert [(t.command, t.retries) for t in job.subjobs[0].tasks] == [("a", 2), ("a", 2), ("a", 3)]
    assert job.fail_fast is True


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document("1:30"), 'line 6: job "a", cluster "a": the task is "1:30", but that could be'),
        (document("010"), 'line 6: "010" is ambiguous'),
        (document(".nan"), "the task is NaN"),
        (document("yes"), 'the task is "yes"'),
        (document("{call: 'a:b', args: [no]}"), '"no" is ambiguous in YAML: write false, or'),
        (document("{duration: 1, duration: 2}"), 'line 6: the key "duration" is repeated'),
        (document() + "  wieght: 2\n", 'line 7: job "a": unknown key "wieght"'),
        (document() + "---\n" + document(), "line 8: a second document"),
        (document("!!python/name:os.getcwd ''"), 'the tag "!!python/name:os.getcwd" is unknown'),
        (document("&loop [*loop]"), 'the alias "loop" follows no finished anchor'),
        (document("command: {{ template }}"), "a key must be text"),
        (document("command: echo a: b"), 'quote text that holds ": "'),
        (document("{<<: 3}"), "<< takes an object"),
        (document("\x07"), "line 6: invalid YAML: remove the character"),
        ("jobs:\n\t- a", "line 2, column 1: invalid YAML: indent with spaces"),
        ("jobs: [1", "invalid YAML"),
    ],
    ids=range(16),
)
def test_refusals(refusal, text, message):
    assert message in refusal(text)


def test_a_dumped_model_reads_back(save):
    subjobs = "[{any_of: [eu, us], tasks: [1]}, {cluster: eu, tasks: [2]}]"
    workload = load(save(f"jobs: [{{name: a, subjobs: {subjobs}}}]"))
    assert load(save(yaml.safe_dump(workload.model_dump(mode="json")))) == workload
