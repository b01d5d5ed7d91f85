"""Workflows in each version of WfFormat."""

import json

import pytest

from sigmaq import InputError
from tests.formats.helpers import jobs, machines, said

PARENTS = {
    "cut_ID01": [],
    "scan_ID02": ["cut_ID01"],
    "scan_ID03": ["cut_ID01"],
    "sum_ID04": ["scan_ID02", "scan_ID03"],
}
SECONDS = {"cut_ID01": 0, "scan_ID02": 4.5, "scan_ID03": 7.5, "sum_ID04": 3}
HOSTS = {"cut_ID01": "n1", "scan_ID02": "n2", "scan_ID03": "n1", "sum_ID04": "n1"}


def document(version="1.5", links=("parents",), parents=PARENTS, seconds=SECONDS, cores=(4, 2)):
    tasks = []
    runs = []
    for name, above in parents.items():
        related = {"parents": above, "children": [c for c in parents if name in parents[c]]}
        task = {"name": name, "id": name[-4:]} | {link: related[link] for link in links}
        width = 2.0 if name == "sum_ID04" else 1
        if version == "1.5":
            tasks.append(task | {"id": name, "name": name[:-5], "inputFiles": ["x"]})
            run = {"id": name, "runtimeInSeconds": seconds.get(name), "coreCount": width}
            runs.insert(0, run | {"machines": [HOSTS.get(name)]})
        else:
            runtime = {"runtimeInSeconds" if version == "1.4" else "runtime": seconds.get(name)}
            tasks.append(task | runtime | {"cores": width, "machine": HOSTS.get(name)})
    key = "coreCount" if version == "1.5" else "count"
    hosts = [{"nodeName": f"n{n}", "cpu": {key: count}} for n, count in enumerate(cores, 1)]
    if version == "1.5":
        workflow = {
            "execution": {"tasks": runs, "machines": hosts},
            "specification": {"tasks": tasks, "files": [{"id": "x"}]},
        }
    else:
        workflow = {"machines": hosts, "jobs" if version == "1.2" else "tasks": tasks}
    return json.dumps({"name": "demo", "schemaVersion": version, "workflow": workflow}, indent=1)


def after(conversion):
    return {job.name: job.after for job in conversion.workload.jobs}


def weighted(conversion):
    return [job.name for job in conversion.workload.jobs if job.weight]


@pytest.mark.parametrize("version", ["1.2", "1.3", "1.4", "1.5"])
@pytest.mark.parametrize("links", [["parents"], ["children"], ["parents", "children"]])
def test_every_version_gives_the_same_pipeline(converted, version, links):
    conversion = converted(document(version, links), "wfformat")
    assert after(conversion) == PARENTS
    assert [sites["default"] for _, sites in jobs(conversion).values()] == [
        [0],
        [4.5],
        [7.5],
        [3, 3],
    ]
    assert machines(conversion) == {"default": 6}
    assert weighted(conversion) == ["sum_ID04"]
    assert conversion.workload.jobs[1].subjobs[0].kinds() == ["scan"]


def test_a_dependency_holds_if_either_end_states_it_by_either_key(converted):
    tasks = [
        {"name": "c", "id": 3, "parents": [1], "children": None},
        {"name": "b", "id": 2, "children": ["c"]},
        {"name": "a", "id": 1, "children": []},
    ]
    conversion = converted(json.dumps({"workflow": {"tasks": tasks}}), "wfformat")
    assert after(conversion) == {"a": [], "b": [], "c": ["a", "b"]}
    assert "each takes 1 s" in said(conversion)


def test_several_last_tasks_are_joined_even_if_one_has_the_workflows_name(converted):
    conversion = converted(document(parents={"demo": [], "other": []}), "wfformat")
    assert after(conversion) == {"demo": [], "other": [], "demo~2": ["demo", "other"]}
    assert weighted(conversion) == ["demo~2"]
    assert jobs(conversion)["demo~2"] == (0, {"default": [0]})


def test_a_missing_runtime_is_its_kinds_mean_or_else_that_of_all(converted):
    conversion = converted(document(seconds={"cut_ID01": 0, "scan_ID02": 5}), "wfformat")
    assert [sites["default"][0] for _, sites in jobs(conversion).values()] == [0, 5, 5, 2.5]
    assert '2 tasks without a runtime, such as "scan_ID03"' in said(conversion)


@pytest.mark.parametrize(
    ("options", "cores", "sizes"),
    [
        ({"site_by": "host"}, (4, 2), {"n1": 4, "n2": 2}),
        ({"site_by": "host"}, (4,), {"n1": 4, "n2": 1}),
        ({"sites": 2}, (4, 2), {"site-0": 3, "site-1": 3}),
        ({"sites": 2, "machines": 5}, (4, 2), {"site-0": 5, "site-1": 5}),
        ({"cpus_per_machine": 2}, (4, 2), {"default": 3}),
        ({}, (), {"default": 2}),
    ],
)
def test_sites_and_their_sizes(converted, options, cores, sizes):
    conversion = converted(document(cores=cores), "wfformat", **options)
    assert machines(conversion) == sizes
    assert after(conversion) == PARENTS


def test_the_first_jobs_keep_their_parents(converted):
    backwards = document(parents=dict(reversed(PARENTS.items())))
    conversion = converted(backwards, "wfformat", max_jobs=2)
    assert after(conversion) == {"cut_ID01": [], "scan_ID03": ["cut_ID01"]}


@pytest.mark.parametrize("form", ["{}\n{}", "[{},{}]"])
def test_joined_workflows_compete(converted, form):
    conversion = converted(form.format(document(), document("1.2")), "wfformat")
    assert weighted(conversion) == ["demo/sum_ID04", "demo 2/sum_ID04"]
    assert after(conversion)["demo 2/scan_ID02"] == ["demo 2/cut_ID01"]


def test_a_reference_to_no_task_is_refused_by_line_or_else_left_out(converted):
    text = document("1.3", parents=PARENTS | {"late": ["gone", "sum_ID04"]})
    line = text[: text.index('"late"')].count("\n")
    with pytest.raises(InputError, match=f'line {line}: a parent of "late" is "gone"'):
        converted(text, "wfformat")
    conversion = converted(text, "wfformat", skip_malformed=True)
    assert after(conversion)["late"] == ["sum_ID04"]
    assert '"gone"' in said(conversion)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(parents={"a": ["b"], "b": ["a"]}), 'cycle.*"a" waits for "b"'),
        (document(seconds={"cut_ID01": -1}), r'line \d+: runtimeInSeconds is "-1", but must be'),
        (document(seconds={"cut_ID01": True}), "must be a number"),
        (document(parents={"a": [], "b": "a"}), 'parents is "a", but must be a list'),
        (document().replace("scan_ID03", "scan_ID02"), "is repeated"),
        (document(parents=PARENTS | {"x": ["scan"]}), "which several tasks are"),
        (document()[:-40], "invalid JSON"),
        ('{"workflow": {"tasks": [3]}}', "not an object"),
        ('{"workflow": {"tasks": []}}', "it has no tasks"),
        ("", "it is empty"),
        (document().replace("demo", "démo").encode("cp1252"), "line 2: .*0xe9.*SIGMAQ_ENCODING"),
    ],
    ids=range(11),
)
def test_refusals(converted, text, message):
    with pytest.raises(InputError, match=message):
        converted(text, "wfformat")


def test_a_format_refuses_sites_that_it_does_not_record(converted):
    with pytest.raises(InputError, match="sacct has no host: --site-by must be partition, queue"):
        converted("", "sacct", site_by="host")
