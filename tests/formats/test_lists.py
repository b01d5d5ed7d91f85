"""Parents, inputs and files, as CSV, workbooks and YAML state them."""

import csv
import io
import re
from pathlib import Path

import pytest

from sigmaq.formats import load
from tests.formats.helpers import xlsx

NAMES = ["a", "b", "a b", "sales, north", "x|y", "2024", "5.0", "007", "é", "p", "q", "p,q", "[z]"]


def table(column, cell):
    """The job `last` is on line 2, before the jobs that it may name."""
    rows = [["job", "cluster", "duration", column], ["last", "eu", 1, cell]]
    text = io.StringIO()
    csv.writer(text).writerows(rows + [[name, "eu", 1, ""] for name in NAMES])
    return text.getvalue()


@pytest.mark.parametrize(
    ("cell", "parents"),
    [
        ("a;b", ["a", "b"]),
        (" a ,b, ", ["a", "b"]),
        ("a | b\n\na b", ["a", "b", "a b"]),
        ("sales, north", ["sales, north"]),
        ("a, sales, north, x|y|b", ["a", "sales, north", "x|y", "b"]),
        ("p,q", ["p,q"]),
        ("p, q", ["p", "q"]),
        ('["p,q", "a", 3, 2024]', ["p,q", "a", 3, "2024"]),
        ("['a', 'sales, north']", ["a", "sales, north"]),
        ("[a, b]", ["a", "b"]),
        ("[z]", ["[z]"]),
        ("[z]; a; [z]", ["[z]", "a"]),
        ("2024; 2025", ["2024", 2025]),
        ("2024.0, 3.0, 5", ["2024", 3, "5.0"]),
        ("3,0", [3]),
        ("3,4", [3, 4]),
        ("007", ["007"]),
        ("e\u0301", ["é"]),
        ("[]", []),
        ("-", []),
    ],
)
def test_lists_of_parents(save, cell, parents):
    assert load(save(table("after", cell))).jobs[0].after == parents


@pytest.mark.parametrize(
    ("cell", "inputs"),
    [
        ("x=a", {"x": "a"}),
        ("x = sales, north, y=2024;z=3.0", {"x": "sales, north", "y": "2024", "z": 3}),
        ("x=p,q; y=a", {"x": "p,q", "y": "a"}),
        ('{"x": "a b", "y": 3}', {"x": "a b", "y": 3}),
        ('["x=a", "y=p,q"]', {"x": "a", "y": "p,q"}),
    ],
)
def test_inputs(save, cell, inputs):
    assert load(save(table("inputs", cell))).jobs[0].subjobs[0].tasks[0].inputs == inputs


@pytest.mark.parametrize(
    ("cell", "paths"), [("a.py; my data,b", ["a.py", "my data", "b"]), ('["a,b", 7]', ["a,b", "7"])]
)
def test_files(save, tmp_path, cell, paths):
    for path in paths:
        (tmp_path / path).touch()
    assert [Path(path).name for path in load(save(table("files", cell))).jobs[0].files] == paths


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("after", "a; p,q", '"p,q" could be one job or several'),
        ("after", "a; sale, north", 'is "sale", but no job here has that name'),
        ("after", "b a", "separate jobs with ;"),
        ("after", "7", 'id or the job "007"'),
        ("after", "1,234", "write 1234, or else 1, 234"),
        ("after", "3.5", "no job here has that name"),
        ("after", "0", "must be at least 1"),
        ("after", "[null]", "must be text or a number"),
        ("After any", "last", "makes a cycle"),
        ("inputs", "a", "is not NAME=JOB"),
        ("inputs", "x=a, b", '"b" is not NAME=JOB'),
        ("inputs", "x=a; x=b", 'gives "x" twice'),
        ("inputs", '{"x": "a", "x": "b"}', 'gives "x" twice'),
        ("inputs", "x=a; y=nobody", 'inputs.y is "nobody", but no job'),
        ("inputs", "my x=a", "letters, digits and _"),
    ],
)
def test_refusals_give_the_line(refusal, column, cell, message):
    said = refusal(table(column, cell), "jobs.csv")
    assert 'line 2: job "last"' in said
    assert message in said


ROWS = "job,cluster,duration,weight,after,inputs\na,eu,1,,,\nb,eu,1,,,\nc,eu,1,2,a,\nc,us,1,,,\n"


def test_a_jobs_rows_repeat_its_parents_or_add_to_them(save):
    assert load(save(ROWS + "c,us,2,,b;a,\n")).jobs[2].after == ["a", "b"]


@pytest.mark.parametrize("row", ["c,us,1,,a;d,", "c,us,1,,c,", "c,us,1,,,weight=d"])
def test_the_line_is_the_one_that_names_the_parent(refusal, row):
    assert "line 6: " in refusal(ROWS + row)


def test_a_number_from_the_files_own_column_of_ids_is_not_taken_for_an_earlier_job(save, refusal):
    text = "ID,job,cluster,duration,after\n1,a,eu,1,\n2,b,eu,1,{}\n"
    assert "line 3" in refusal(text.format(1))
    assert load(save(text.format(9))).jobs[1].after == [9]


@pytest.mark.parametrize(
    "heading",
    ["depends_on", "Dependencies", "parents", "Parent Job IDs", "afterok", "Run after", "after.1"],
)
@pytest.mark.parametrize("beside", ["", ",after"])
def test_other_words_for_dependencies_are_never_ignored(refusal, heading, beside):
    assert 'one column named "after"' in refusal(f"job,cluster,duration,{heading}{beside}\na,eu,1")


@pytest.mark.parametrize("heading", ["After (any)", "after (min)"])
def test_a_remark_that_changes_what_after_means_is_refused(refusal, heading):
    assert "is unclear" in refusal(f"job,cluster,duration,{heading}\na,eu,1,5")


def test_a_workbooks_numbers_and_line_breaks(save):
    rows = [["job", "cluster", "duration", "after"], [1, "eu", 1], [2, "eu", 1, 1.0]]
    jobs = load(save(xlsx(plan=[*rows, ["c", "eu", 1, "1\n2\n3"]]))).jobs
    assert [job.after for job in jobs] == [[], ["1"], ["1", "2", 3]]


def test_the_manuals_example(save, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "workloads.md").read_text()
    for name in ("words.py", "stop-words.txt"):
        (tmp_path / name).touch()
    jobs = load(save(re.search(r"in a cell\n+```csv\n(.*?)```", manual, re.DOTALL)[1])).jobs
    assert {job.name: job.parents() for job in jobs if job.parents()} == {
        "merge": {"count eu": True, "count us": True},
        "publish": {"merge": True, 41: True},
        "tidy": {"publish": False},
    }


def yaml_jobs(*names, last):
    work = "subjobs: [{cluster: eu, tasks: [1]}]"
    return "jobs:\n" + "".join(f"- {{name: {name}, {work}}}\n" for name in names) + last


def test_yaml_takes_a_number_for_a_name_before_an_id(save):
    last = """
- name: last
  after: [2024, 2025, 007, no, 1.10]
  subjobs: [{cluster: eu, tasks: [{call: "m:f", inputs: {name: 2024, args: 8}}]}]"""
    job = load(save(yaml_jobs(2024, "007", "no", "1.10", last=last))).jobs[-1]
    assert job.after == ["2024", 2025, "007", "no", "1.10"]
    assert job.subjobs[0].tasks[0].inputs == {"name": "2024", "args": 8}


def test_yaml_shows_the_brackets_that_a_lone_parent_lacks(refusal):
    last = "- name: last\n  after: count\n  subjobs: [{cluster: eu, tasks: [1]}]"
    said = refusal(yaml_jobs("count", last=last))
    assert "line 4" in said
    assert 'put it in square brackets, as ["count"]' in said
