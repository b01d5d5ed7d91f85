"""Attached files, inputs and results at a worker."""

import base64
import io
import json
import os
import shutil
import stat
import threading
import zipfile
from pathlib import Path

import pytest

from sigmaq import InputError, TooLargeError, limits
from sigmaq.formats import parse_json_workload
from sigmaq.parcels import digest_of
from sigmaq.parcels.packing import pack
from sigmaq_cli.remote import command_job
from sigmaq_cli.remote.spreading import Spread
from sigmaq_workers.executors.cache import Cache
from sigmaq_workers.executors.disk.space import Space
from tests.harness.deployment import job
from tests.tasks.machine import Machine, write


def archive(*names, content=b"x", mode=stat.S_IFREG):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as made:
        for name in names:
            member = zipfile.ZipInfo(name)
            member.external_attr = (mode | 0o4777) << 16
            made.writestr(member, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def submit(content):
    digest, text = digest_of(content), base64.b64encode(content).decode()
    body = {"jobs": [job(eu=[1]) | {"files": [digest]}], "parcels": {digest: text}}
    return parse_json_workload(json.dumps(body).encode())


def names_in(content):
    return zipfile.ZipFile(io.BytesIO(content)).namelist()


def test_files_and_folders_go_under_their_own_names(machine):
    for name in ("lib/tool.py", "lib/__pycache__/tool.pyc", ".sigmaq/token", "deep/er/é b.txt"):
        write(f"project/{name}", name)
    write("project/lib/.git", "gitdir: elsewhere")  # as in a submodule
    Path("project/lib/loop").symlink_to("..")
    Path("project/lib/linked.txt").symlink_to("../deep/er/é b.txt")
    Path("project/lib/dangling").symlink_to("nowhere")
    os.mkfifo("project/lib/pipe")
    assert names_in(pack(["project/lib/tool.py", "project/deep/"])) == [
        *("deep/", "deep/er/", "deep/er/é b.txt", "tool.py")
    ]
    whole = pack(["project/."])
    assert names_in(whole)[3:] == ["lib/", "lib/linked.txt", "lib/tool.py"]
    os.utime("project/lib/tool.py", (0, 0))
    assert pack(["project/."]) == whole
    write("other/tool.py", "")
    for paths, message in [
        (["project/lib/tool.py", "other/tool.py"], "both be attached as"),
        (["absent.py"], "cannot attach absent.py: No such file"),
        (["~nobody-here/x.py"], "cannot attach ~nobody-here/x.py: No such file"),
        (["project/lib/pipe"], "neither a file nor a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            pack(paths)


def test_too_much_is_refused_by_the_client_and_by_the_coordinator(machine):
    with Path("large").open("wb") as large:
        large.truncate(limits.MAX_PARCEL_BYTES + 1)
    with pytest.raises(TooLargeError, match="64 MiB"):
        pack(["large"])
    with pytest.raises(TooLargeError, match="64 MiB"):
        submit(archive("zeros", content=Path("large").read_bytes()))


@pytest.mark.parametrize(
    "content",
    [
        archive("../outside"),
        archive("inside/../../outside"),
        archive("/outside"),
        archive("a", "a/b"),
        archive("x" * 300),
        archive("sound")[:-30],
    ],
    ids=range(6),
)
def test_an_unsound_archive_is_refused_by_the_coordinator_and_by_the_worker(machine, content):
    with pytest.raises(InputError, match="attached"):
        submit(content)
    ending = machine.run({"command": "touch ran", "files": machine.offer(content)})
    assert (ending.state, ending.cause) == ("failed", "permanent")
    assert not Path("ran").exists() and not list(machine.host.scratch().iterdir())


def test_links_and_special_modes_become_plain_files(machine):
    files = machine.offer(archive("link", content=b"..", mode=stat.S_IFLNK))
    ending = machine.run({"command": 'stat -c "%F %a" "$SIGMAQ_FILES/link"', "files": files})
    assert ending.stdout == "regular file 555\n"


def test_a_script_runs_though_a_starting_process_had_it_open(machine, monkeypatch):
    copy = shutil.copyfileobj

    def copy_beside_a_start(content, target, size):
        threading.Timer(0.2, os.close, [os.dup(target.fileno())]).start()
        copy(content, target, size)

    files = machine.offer(archive("run.sh", content=b"#!/bin/sh\necho ran"))
    monkeypatch.setattr(shutil, "copyfileobj", copy_beside_a_start)
    assert machine.run({"command": ["run.sh"], "files": files}).stdout == "ran\n"


def test_each_job_runs_its_own_attached_code(machine):
    versions = []
    for value in (1, 2):
        write("laptop/attached.py", f"def value(): return {value}")
        versions.append(machine.offer(pack(["laptop/attached.py"])))
    assert [machine.result("attached:value", files=each) for each in versions * 2] == [1, 2, 1, 2]
    assert machine.call("attached:value").cause == "unfit"
    assert machine.run({"command": 'rm -rf "$SIGMAQ_FILES"', "files": versions[0]}).exit_code == 0
    assert machine.result("attached:value", files=versions[0]) == 1
    assert machine.fetched == [*versions, versions[0]]


@pytest.mark.parametrize("harm", ["rm data", "sed -i s/old/new/ data", "echo new > data.out"])
def test_what_one_job_does_to_its_files_does_not_reach_the_next(machine, harm):
    write("laptop/data", "old")
    files = machine.offer(pack(["laptop/data"]))
    assert machine.run({"command": f"cd $SIGMAQ_FILES && {harm}", "files": files}).exit_code == 0
    for id in (1001, 1002):
        with machine.host.cache.holding(id, files, lambda: None, extracted=True) as folder:
            assert {path.name: path.read_text() for path in folder.iterdir()} == {"data": "old"}
    (folder / "__pycache__").mkdir()
    machine.run({"command": "true", "files": files})
    assert machine.fetched == [files, files]
    assert list(machine.host.scratch().glob("parcel-*")) == [folder]


def test_attached_code_cannot_stand_in_for_an_allowed_module(machines):
    strict = machines(modules=("colorsys",))
    write("laptop/colorsys.py", "def rgb_to_yiq(*_): return 'attached'")
    files = strict.offer(pack(["laptop/colorsys.py"]))
    assert strict.result("colorsys:rgb_to_yiq", 0, 0, 0, files=files) == [0, 0, 0]


def test_inputs_reach_calls_and_commands_as_they_were_written(machine):
    odd = json.dumps(["\udc80", 10**30])
    given = {"small": odd, "large": machine.offer(odd.encode())}
    assert machine.result("builtins:dict", given=given) == dict.fromkeys(given, json.loads(odd))
    both = "cd $SIGMAQ_INPUTS && cat small.json large.json && pwd >&2"
    ending = machine.run({"command": both, "given": given})
    assert ending.stdout == odd * 2 and not Path(ending.stderr.strip()).exists()


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("true", None),
        (": > $SIGMAQ_RESULT", None),
        (r"""printf '\357\273\277 {"é": [1]}\r\n' > $SIGMAQ_RESULT""", {"é": [1]}),
        ("echo done > $SIGMAQ_RESULT", "must hold one JSON value"),
        ("echo NaN > $SIGMAQ_RESULT", "NaN is not JSON"),
        ("seq -s, 300000 | sed 's/.*/[&]/' > $SIGMAQ_RESULT", "the limit is"),
        ("mkfifo $SIGMAQ_RESULT", "not a file"),
        ("echo 1 > $SIGMAQ_RESULT; exit 3", "exit code 3"),
    ],
)
def test_a_commands_result(machine, command, expected):
    ending = machine.run({"command": command})
    if isinstance(expected, str):
        assert ending.state == "failed" and expected in ending.error and ending.result is None
    else:
        assert ending.state == "succeeded" and json.loads(ending.result or "null") == expected
    assert not list(machine.host.scratch().rglob("*.json"))


@pytest.mark.parametrize("counted", ["blocks", "files"])
def test_the_cache_keeps_to_its_limit_and_spares_what_is_in_use(tmp_path, counted):
    contents = {digest_of(letter * 10): letter * 10 for letter in (b"a", b"b", b"c")}
    block = write(tmp_path / "one", "x").stat().st_blocks * 512
    (tmp_path / "one").unlink()
    if not block:
        pytest.skip("this file system keeps a small file in no block")
    limit = Space(2 * block, 100) if counted == "blocks" else Space(2**30, 2)
    cache = Cache(lambda _, digest, __: [contents[digest]], lambda: tmp_path, limit)
    first, *others = contents
    with cache.holding(1, first, check=None):
        for digest in others:
            with cache.holding(1, digest, check=None):
                pass
    assert sorted(path.read_bytes() for path in tmp_path.iterdir()) == [b"a" * 10, b"c" * 10]


def test_the_scratch_folder_goes_with_its_worker(machine):
    other = Machine()
    scratch = other.host.scratch()
    other.close()
    assert not scratch.exists()


@pytest.mark.parametrize(
    ("files", "words", "printed"),
    [
        (["my src/run it.sh"], ["sh", "./my src/run it.sh", "my src"], "ran my src\n"),
        (["my src/"], ["my src/run it.sh", "absent"], "ran absent\n"),
        (["my src/"], ["sh", "-eu", "my src/run it.sh", "$SIGMAQ_ATTEMPT"], "ran 1\n"),
        (["."], ["./my src/run it.sh"], "ran \n"),
    ],
)
def test_a_command_line_finds_the_files_that_it_attaches(machine, files, words, printed):
    write("my src/run it.sh", '#!/bin/sh\necho "ran $1"')
    body = command_job.workload(words, Spread(["eu"], [], None, None), {"files": files}, {})
    (task,) = body["jobs"][0]["subjobs"][0]["tasks"]
    parcel = machine.offer(pack(files))
    shutil.rmtree("my src")
    ending = machine.run({"command": task["command"], "files": parcel})
    assert ending.stdout == printed
