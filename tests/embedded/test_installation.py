"""Installed outside the checkout, beside a user's modules that have our folders' names."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.deployment import job
from tests.harness.processes import clean_env

ROOT = Path(__file__).parents[2]
FOLDERS = ["cli", "coordinator", "db", "workers"]


def call(*argv, **options):
    done = subprocess.run(argv, capture_output=True, text=True, env=clean_env(), **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_copy_runs(tmp_path, source):
    copy, venv, home = tmp_path / "copy", tmp_path / "venv", tmp_path / "home"
    for folder in [*FOLDERS, "sigmaq"]:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", cwd=copy)  # by way of the sdist
        (target,) = copy.glob("dist/*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            call("git", *step, cwd=copy)
        target = f"git+file://{copy}"
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    # The dependencies are borrowed by path, which leaves out the checkout's own .pth file.
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    call(venv / "bin/python", "-m", "pip", "install", *flags, target)
    shutil.rmtree(copy)

    home.mkdir()
    for name in FOLDERS:
        (home / f"{name}.py").write_text(f"def mine():\n    open('{name}.ran', 'w').close()\n")
    workload = {"jobs": [job(eu=[{"call": f"{name}:mine"} for name in FOLDERS])]}
    (home / "work.json").write_text(json.dumps(workload))
    flags = ["--cluster", "eu=2", "--algorithm", "fifo", "--json"]
    measured = json.loads(call(venv / "bin/sigmaq", "run", "work.json", *flags, cwd=home))
    assert len(measured["placements"]) == 4
    assert sorted(path.stem for path in home.glob("*.ran")) == FOLDERS
    where = call(venv / "bin/python", "-c", "import db, sigmaq; print(sigmaq.__file__)", cwd=home)
    assert Path(where.strip()).is_relative_to(venv)
    assert (packages / "sigmaq_coordinator/dashboard/static/index.html").exists()
