"""Refreshing, and what the dashboard shows when there is nothing to show."""

import re

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import job

HIDE = """(hidden) => {
    Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""
COUNT_REQUESTS = """() => {
    const send = window.fetch;
    window.sent = 0;
    window.fetch = (...request) => (window.sent++, send(...request));
}"""
OVERFLOW = """() => Math.max(...[...document.querySelectorAll("html, .scroller")]
    .map((each) => each.scrollWidth - each.clientWidth))"""


@pytest.mark.long
def test_a_refresh_keeps_typed_text_focus_selection_and_scroll(service, visit):
    service.submit(*(job(f"steady-{n}", vacant=[1]) for n in range(20)))
    page = visit("#/jobs", viewport={"width": 1100, "height": 400})
    field = page.get_by_label("Filter by name")
    field.press_sequentially("steady")
    expect(page.get_by_text("1–20 of 20")).to_be_attached()
    field.press("ArrowLeft")
    service.submit(job("steady-new", vacant=[1]))
    expect(page.get_by_text("1–21 of 21")).to_be_attached()
    expect(field).to_be_focused()
    assert field.evaluate("(input) => [input.value, input.selectionStart]") == ["steady", 5]

    link = page.get_by_role("link", name="steady-3")
    link.focus()
    link.locator("bdi").select_text()
    place = link.bounding_box()["y"]
    service.submit(job("steady-newer", vacant=[1]))
    expect(page.get_by_text("1–22 of 22")).to_be_attached()
    expect(link).to_be_focused()
    assert page.evaluate("getSelection().toString()") == "steady-3"
    assert link.bounding_box()["y"] == pytest.approx(place, abs=1)


def test_polling_waits_for_answers_slows_with_them_and_stops_when_hidden(visit):
    page = visit("#/jobs/999999")
    page.clock.install(time=0)
    page.clock.pause_at(60)
    page.evaluate(HIDE, True)
    page.evaluate(COUNT_REQUESTS)
    page.goto("/#/batches")
    expect(page).to_have_title("Batches · sigmaq")

    def sent_after(seconds):
        page.clock.run_for(seconds * 1000)
        return page.evaluate("sent")

    assert sent_after(120) == 0
    held = []
    page.route("**/v1/overview", lambda route: held.append(route))
    page.evaluate(HIDE, False)
    assert sent_after(4) == 1
    expect(page.get_by_text("Loading…")).to_be_attached()
    while not held:
        page.wait_for_timeout(10)
    held[0].continue_()
    expect(page.get_by_role("heading", name="Current plan")).to_be_visible()
    whole_refresh = sent_after(0)
    assert sent_after(19) == whole_refresh
    assert sent_after(2) == whole_refresh + 1


def test_addresses_that_lead_nowhere_say_so(visit):
    page = visit()
    for address, message in [
        ("jobs/999999", "There is no job 999999"),
        ("cluster?name=mars", "There is no cluster “mars”"),
        ("elsewhere", "There is no such page"),
        ("jobs?state=asleep", "This address is not valid"),
    ]:
        page.goto(f"/#/{address}")
        expect(page.get_by_role("alert")).to_contain_text(message)
        expect(page.locator(".connection")).to_have_text("Live")


def test_an_answer_that_comes_as_the_address_changes_is_drawn_as_its_own_page(visit):
    page = visit("#/users")
    expect(page.get_by_role("heading", name="Users")).to_be_visible()
    page.evaluate("history.replaceState(null, '', '#/jobs/999999')")  # no `hashchange` yet
    for _ in range(2):  # the second refresh begins once the first is drawn
        with page.expect_response("**/v1/users"):
            pass
    expect(page).to_have_title("Users · sigmaq")
    page.evaluate("dispatchEvent(new Event('hashchange'))")
    expect(page.get_by_role("alert")).to_contain_text("There is no job 999999")


@pytest.mark.long
def test_an_empty_service_and_a_coordinator_that_goes_away(browser, deployment, visit):
    page = visit(at=deployment.start("--algorithm", "fifo"))
    expect(page.get_by_text("No workers have joined")).to_be_visible()
    page.get_by_role("link", name="Batches").click()
    expect(page.get_by_text("No batches yet")).to_be_visible()

    deployment.coordinator.kill()
    expect(page.get_by_role("alert")).to_contain_text(re.compile("Cannot reach.*Showing"))
    expect(page.get_by_text("No batches yet")).to_be_visible()
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_role("heading", name="Cannot reach the coordinator")).to_be_visible()

    deployment.coordinator.start()
    expect(page.get_by_text("No jobs yet")).to_be_visible()
    expect(page.get_by_role("alert")).to_have_count(0)


def test_every_page_fits_a_phone_in_the_dark(service, visit):
    (wide,) = service.submit(job("w" * 200, eu=[{"command": "printf %0500d 0"}], vacant=[1]))
    page = visit(viewport={"width": 375, "height": 700}, color_scheme="dark")
    for address, landmark in [
        ("#/", "canvas"),
        ("#/jobs", ".pager"),
        (f"#/jobs/{wide}?output=eu.0.1", "pre"),
        ("#/cluster?name=eu", "canvas"),
        ("#/batches", ".footnote"),
        ("docs", ".entry"),
    ]:
        page.goto(f"/{address}")
        expect(page.locator(landmark).first).to_be_visible()
        assert page.evaluate(OVERFLOW) == 0, address
        expect(page.locator("html")).to_have_css("background-color", "rgb(16, 19, 24)")
