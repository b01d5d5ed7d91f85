"""The API's reference page."""

import json
import shutil
import subprocess

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import TOKEN, job
from tests.harness.processes import clean_env


def entry(page, name):
    return page.locator(".entry", has=page.get_by_role("heading", name=name, exact=True))


def test_every_operation_and_schema_is_shown_and_every_link_leads_to_one(service, visit):
    page = visit("docs", token=None)
    description = service.get("/openapi.json")
    paths, schemas = description["paths"], description["components"]["schemas"]
    operations = [f"{method.upper()} {path}" for path in paths for method in paths[path]]
    expect(page.locator(".entry")).to_have_count(len(operations) + len(schemas))
    assert set(page.locator(".entry h3").all_inner_texts()) == {*operations, *schemas}
    targets = page.locator("a[href^='#']").evaluate_all("(links) => links.map((a) => a.hash)")
    ids = page.locator("[id]").evaluate_all("(nodes) => nodes.map((node) => `#${node.id}`)")
    assert set(targets) <= set(ids)

    limit = entry(page, "GET /v1/jobs").get_by_role("row", name="limit")
    expect(limit).to_contain_text("at least 1; at most 1,000; default 100")
    expect(entry(page, "GET /v1/progress")).to_contain_text("/v1/progress?ids=$IDS")
    expect(entry(page, "POST /v1/prune")).to_contain_text("admin role")
    expect(entry(page, "GET /healthz")).to_contain_text("no token")


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_curl_lines_with_bodies_work_as_printed(service, visit):
    page = visit("docs", token=None)
    (waiting,) = service.submit(job("reweighted", vacant=[1]))
    service.post("/v1/tokens", {"name": "us", "role": "user"})  # $NAME is a token too
    env = clean_env(SIGMAQ_TOKEN=TOKEN, ID=str(waiting), NAME="us", no_proxy="127.0.0.1")
    commands = page.locator("pre", has_text="-d '")
    expect(commands.first).to_be_visible()
    for command in commands.all_inner_texts():
        ran = subprocess.run(command, shell=True, env=env, capture_output=True, check=True)
        assert "detail" not in json.loads(ran.stdout), command
    assert service.get(f"/v1/jobs/{waiting}")["weight"] == 5
