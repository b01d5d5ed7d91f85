"""Clusters' load and order, and their timelines."""

import re
from collections import Counter

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import job, movable
from tests.harness.waiting import wait_for

DEEP = [{"duration": 60, "count": 1000}]
FIT = """async ([spans, machines]) => {
    const { fittedExtent } = await import("/static/timeline/extent.js");
    const { from, to } = fittedExtent({ now: 0, spans, truncated: false }, machines);
    return [from, to];
}"""
PIXEL = """(canvas, [x, y]) => [...canvas.getContext("2d").getImageData(x, y, 1, 1).data]"""


@pytest.fixture
def busy(service):
    """`eu` runs one job for 100 s, and has two more planned for 100 s each."""
    (running,) = service.submit(job("under-way", eu=[100, 100]))
    service.wait_for_state(running, "running")
    return service.submit(job("second", eu=[100, 100]), job("<i>first", eu=[100, 100], weight=5))


def test_clusters_show_their_load_order_and_workers(busy, visit):
    page = visit()
    eu = page.get_by_role("region", name="eu")
    expect(eu).to_contain_text("2 of 2 machines busy4 tasks waitingabout 3m 20s of work")
    expect(eu.get_by_role("listitem")).to_have_text(["<i>first", "second"])
    expect(page.get_by_role("region", name="vacant")).to_contain_text(
        "sigmaq token create NAME --role worker --cluster vacant"
    )
    page.get_by_role("link", name=re.compile(r"^us\b")).click()
    expect(page.locator(".figures")).to_contain_text("1 at speed 2, 1 at speed 1")
    expect(page.get_by_role("table", name="Workers")).to_contain_text(
        re.compile(r"up0 of 20M of [\d.]+[MGT]0–1--allow-commands --allow-module chores \d\.\d")
    )


def test_a_workers_last_failure_is_shown(service, visit):
    (failed,) = service.submit(job("broken", us=[{"command": "exit 42"}]))
    service.wait_for_state(failed, "failed")
    workers = visit("#/cluster?name=us").get_by_role("table", name="Workers")
    expect(workers).to_contain_text(re.compile("in the last hour, the latest at .*exit code 42"))


def test_the_timeline_colours_jobs_and_leads_to_them(busy, visit):
    page = visit("#/cluster?name=eu&span=600")
    expect(page.get_by_role("listitem")).to_have_count(2)
    canvas, tooltip = page.locator("canvas"), page.locator(".tooltip")
    width = canvas.bounding_box()["width"]
    colours = set()
    for seconds, text in [(30, "under-way.*running"), (130, "<i>first"), (230, "second.*planned")]:
        place = {"x": 30 + (width - 30) * (600 + seconds) / 900, "y": 3}
        page.mouse.move(0, 0)
        page.evaluate("new Promise(requestAnimationFrame)")
        colours.add(tuple(canvas.evaluate(PIXEL, [place["x"], place["y"]])))
        canvas.hover(position=place)
        expect(tooltip).to_contain_text(re.compile(text))
    assert len(colours) == 3
    canvas.click(position=place)
    expect(page).to_have_url(f"/#/jobs/{busy[0]}")


def test_the_timeline_works_by_keyboard(busy, visit):
    page = visit("#/cluster?name=eu")
    expect(page.get_by_role("listitem")).to_have_count(2)
    timeline, tooltip = page.get_by_role("application"), page.locator(".tooltip")
    for key, text in [("Right", "under-way"), ("Right", "<i>first"), ("Down", "machine 1")]:
        timeline.press(f"Arrow{key}")
        expect(tooltip).to_contain_text(text)
    timeline.press("Enter")
    expect(page).to_have_url(f"/#/jobs/{busy[1]}")


@pytest.mark.parametrize("deep", [job(eu=DEEP), movable(DEEP, ["eu", "vacant"])])
def test_the_timeline_says_where_its_part_of_the_plan_ends(service, visit, deep):
    service.submit(deep)
    page = visit("#/cluster?name=eu&span=86400")
    expect(page.get_by_text(re.compile(r"Not drawn: (698|700) more tasks"))).to_be_visible()


@pytest.mark.long
def test_planned_tasks_move_on_while_one_plan_holds(service):
    worker = service.start_worker("wide", 100)
    (long,) = service.submit(job("long", wide=[{"duration": 1, "count": 10_000}]))

    def planned_beyond_those_first_stored():
        spans = service.get("/v1/timeline")["spans"]
        states = Counter(span["state"] for span in spans if span["job_id"] == long)
        return states["planned"] and states.total() > 300

    wait_for(planned_beyond_those_first_stored)
    worker.terminate()


def test_the_default_span_fits_the_latest_work(visit):
    page = visit()

    def fit(*times):
        spans = [
            {"start": start, "end": end, "state": "planned" if start >= 0 else "succeeded"}
            for start, end in times
        ]
        return page.evaluate(FIT, [spans, 2])

    yesterday, tomorrow = (-86_400, -86_000), (86_400, 86_500)
    assert fit() == [-5, 1]
    assert fit(yesterday, (-40, -1), (0, 30), tomorrow) == [-40, 30]
    assert fit(yesterday) == pytest.approx([-86_400, -86_000], abs=20)
    assert fit(yesterday, (0, 30)) == [-5, 30]
    assert fit((-20, 0), (0, 10), (0, 10), (10, 20), (10, 36_000)) == [-20, 30]
    assert fit(*((-n - 1, -n) for n in range(3000)))[0] == -210
