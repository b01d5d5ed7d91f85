import bz2
import gzip
import io
import lzma
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sigmaq import Cluster, InputError
from sigmaq.formats import load, parse_json_workload

EXPECTED = {"jobs": [{"name": "café", "subjobs": [{"cluster": "eu", "tasks": [1.5]}]}]}
TEXTS = {
    "json": '{"jobs": [\n{"name": "café",\n"subjobs": [{"cluster": "eu", "tasks": [1.5]}]}]}\n',
    "yaml": "jobs:\n- name: café\n  subjobs:\n  - cluster: eu\n    tasks: [1.5]\n",
    "csv": "job,cluster,duration\ncafé,eu,1.5\n",
}
SAVED = {
    "plain": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
def test_any_saved_form_reads_the_same_with_or_without_a_suffix(save, kind, form):
    for name in ("workload", f"workload.{kind.upper()}", f"v1.2.{kind}.gz"):
        assert load(save(SAVED[form](TEXTS[kind]), name)).to_dict() == EXPECTED


def test_standard_input(monkeypatch):
    piped = io.BytesIO(gzip.compress(TEXTS["csv"].encode()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert load("-").to_dict() == EXPECTED


def test_a_code_page_is_never_guessed(save, refusal, monkeypatch):
    content = TEXTS["csv"].encode("cp1252")
    assert "line 2: byte 0xe9 is not UTF-8" in refusal(content)
    assert "SIGMAQ_ENCODING=cp1252" in refusal(content)
    assert load(save(content), encoding="cp1251").jobs[0].name == "cafй"
    monkeypatch.setenv("SIGMAQ_ENCODING", "cp1252")
    assert load(save(content)).to_dict() == EXPECTED
    assert load(save(TEXTS["csv"])).to_dict() == EXPECTED
    monkeypatch.setenv("SIGMAQ_ENCODING", "klingon")
    assert 'the encoding "klingon" is unknown' in refusal(content)


def test_given_clusters_add_and_replace(save):
    path = save(TEXTS["yaml"] + "clusters: [{name: eu, machines: 1}, {name: us, machines: 2}]")
    given = [Cluster(name="eu", machines=8), Cluster(name="ap", machines=3)]
    assert [cluster.machines for cluster in load(path, given).clusters] == [8, 2, 3]
    with pytest.raises(InputError, match='gives "eu" twice'):
        load(path, [*given, Cluster(name="eu", machines=9)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "it is empty"),
        ("1 2 3\n4 5 6\n", "it is not a workload"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"\x7fELF\0\0", "not text"),
        (gzip.compress(TEXTS["json"].encode())[:-9], "cut off or damaged"),
        (TEXTS["json"].encode("utf-16")[:-1], "starts as UTF-16, but is cut off"),
        ('{"jobs": [\n1,\n]}', "remove the comma"),
        ('{"jobs": [\n// none\n]}', "line 2, column 1: invalid JSON: JSON has no comments"),
        (TEXTS["json"][:-5], "it ends too soon"),
        (TEXTS["json"].replace("1.5", "NaN"), 'line 3: job "café", cluster "eu": the task is NaN'),
        (TEXTS["json"].replace("1.5", "9" * 5000), "thousands of digits"),
        (
            TEXTS["json"].replace("1.5", '{"duration": 1, "duration": 2}'),
            'line 3: the key "duration" is repeated: keep one (at jobs[0].subjobs[0].tasks[0].',
        ),
    ],
    ids=range(12),
)
def test_unreadable_files(refusal, content, message):
    assert message in refusal(content)


def test_missing_files(tmp_path):
    with pytest.raises(InputError, match=r"absent\.json: cannot be read: no such file"):
        load(tmp_path / "absent.json")
    with pytest.raises(InputError, match="is a directory"):
        load(tmp_path)


def test_request_bodies():
    assert parse_json_workload(TEXTS["json"].encode()).to_dict() == EXPECTED
    for body in (b"", b"\xff", b"\0", b"null", b'{"jobs": [], "jobs": []}', TEXTS["yaml"].encode()):
        with pytest.raises(InputError):
            parse_json_workload(body)


def test_reading_json_imports_nothing_heavy(save):
    script = (
        "import sys, sigmaq.text.seconds; assert 'pydantic' not in sys.modules;"
        "from sigmaq.formats import load; load(sys.argv[1]);"
        "assert not {'numpy', 'yaml'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, save(TEXTS["json"])], check=True)


@pytest.mark.parametrize("kind", ["yaml", "csv"])
def test_the_manuals_examples(save, kind):
    manual = (Path(__file__).parents[2] / "docs" / "workloads.md").read_text()
    index = load(save(re.search(f"```{kind}\n(.*?)```", manual, re.DOTALL)[1])).jobs[0]
    assert (index.weight, [subjob.task_count for subjob in index.subjobs]) == (3, [20, 1])
