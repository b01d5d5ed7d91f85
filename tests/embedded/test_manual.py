"""The manual's examples run as written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.deployment import TOKEN, job
from tests.harness.processes import Process, clean_env, need
from tests.harness.waiting import wait_for

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def env(tmp_path):
    need(shutil.which("sqlite3"), "the sqlite3 shell")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return clean_env(PATH=path, SIGMAQ_PORT="0")


def output_of(argv, folder, env):
    done = subprocess.run(argv, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"{argv[-1]}\n{done.stderr}"
    return done.stdout


@pytest.mark.parametrize(
    ("page", "promised"),
    [
        ("README.md", ["task 2 at eu", "cancelled", "lower bound", "('be', 2)", "succeeded"]),
        pytest.param(
            "docs/quickstart.md",
            ["4 threads at eu", "task 1 at us", "400,000 words in 8 shards", "measured objective"],
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_pages_examples_run(tmp_path, env, page, promised):
    up, *commands = (line for block in blocks(page, "sh") for line in block.splitlines())
    stack = Process(["sh", "-c", f"exec {up}"], tmp_path / "up.log", env, tmp_path).start()
    try:
        wait_for(lambda: "Ready" in stack.output, 300)
        steps = [["sh", "-c", command] for command in commands]
        steps += [[sys.executable, "-c", code] for code in blocks(page, "python")]
        printed = "".join(output_of(step, tmp_path, env) for step in steps)
    finally:
        stack.terminate()
    assert [words for words in promised if words not in printed] == []


@pytest.mark.long
def test_the_demo_shows_a_gain_and_a_query_that_works(tmp_path, env):
    printed = output_of([sys.executable, "examples/demo.py"], tmp_path, env)
    assert float(re.search(r"is ([\d.]+) times lower", printed)[1]) > 1.5
    rows = output_of(["sh", "-c", printed.splitlines()[-1]], tmp_path, env)
    assert re.search("auto.*fifo", rows, re.DOTALL)


@pytest.mark.usefixtures("database_url")
def test_each_sql_recipe_finds_what_it_says(deployment):
    deployment.start(eu=1)
    deployment.submit(job("late", eu=[0.01], due=0))
    deployment.submit(job("failing", eu=[{"command": "false"}]))
    deployment.wait_until_settled()
    deployment.submit(job("stuck", us=[1.0]), clusters=[{"name": "us", "machines": 1}])
    recipes = blocks("docs/sql.md", "sql")
    expected = ["stuck", "us", "late", "exit code 1", 1, "admin", "failing", "late"]
    for recipe, value in zip(recipes, expected, strict=True):
        (row,) = deployment.sql(recipe)
        assert value in row, recipe


@pytest.mark.long
def test_the_pipeline_in_the_manual_runs(deployment, env):
    folder, page = deployment.folder / "laptop", "docs/pipelines.md"
    folder.mkdir()
    (folder / "words.py").write_text(blocks(page, "python")[0])
    (folder / "words.yaml").write_text(blocks(page, "yaml")[0])
    deployment.start(us=1).start_worker("eu", 1, "--allow-module", "*")
    deployment.start_worker("us", 1, "--allow-module", "*")
    env |= {"SIGMAQ_URL": deployment.coordinator.url, "SIGMAQ_TOKEN": TOKEN}
    printed = output_of(["sh", "-ec", blocks(page, "sh")[0]], folder, env)
    assert printed.endswith('[{"to": 2, "be": 2, "or": 1, "not": 1}]\n')


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
