"""The job table, the job page and the batch table."""

import re

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import job

MARKUP = '<img src="/planted" onerror="alert(1)"><b>bold</b>'


def rows(page, table):
    return page.get_by_role("table", name=table).locator("tbody tr")


def test_markup_in_names_and_output_stays_text(service, visit):
    printing = {"command": ["sh", "-c", 'echo "$0"; echo "<b>$0" >&2', MARKUP], "duration": 0.1}
    (marked,) = service.submit(job(MARKUP, eu=[printing], vacant=[1]))
    page = visit("#/jobs")
    planted = page.locator("main img, main b, dialog img, dialog b")
    page.get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page).to_have_title(f"{MARKUP} · sigmaq")
    page.get_by_role("button", name="Output").click()
    expect(page.get_by_label("Standard output")).to_have_text(MARKUP)
    expect(page.get_by_label("Standard error")).to_have_text(f"<b>{MARKUP}")
    page.get_by_role("button", name="Cancel…").click()
    expect(page.get_by_role("dialog")).to_contain_text(MARKUP)
    expect(planted).to_have_count(0)
    assert f"#/jobs/{marked}" in page.url


def test_the_table_pages_and_filters(service, visit):
    service.submit(
        *(job(f"paged-{n:02}", **{"eu" if n % 10 else "us": [0]}) for n in range(60)),
        job("paged-late", eu=[1], release=3600),
    )
    page = visit("#/jobs?name=paged-")
    expect(rows(page, "Jobs")).to_have_count(50)
    page.get_by_role("button", name="Next").click()
    expect(page.get_by_text("51–61 of 61")).to_be_visible()
    expect(rows(page, "Jobs").last).to_contain_text("paged-00")

    page.get_by_label("Filter by cluster").select_option("us")
    expect(rows(page, "Jobs")).to_have_count(6)
    page.reload()
    expect(page.get_by_label("Filter by cluster")).to_have_value("us")
    page.get_by_label("Filter by name").press_sequentially("nothing")
    expect(page.get_by_text("No jobs match")).to_be_visible()

    page.goto("/#/jobs?name=paged-&state=queued&page=99")
    expect(rows(page, "Jobs")).to_have_text([re.compile(r"paged-late.*in (59m|1h)")])


def test_attempts_are_paged_and_each_has_its_own_output(service, visit):
    flaky = {"command": "echo try $SIGMAQ_ATTEMPT; [ $SIGMAQ_ATTEMPT = 2 ]", "retries": 1}
    (many,) = service.submit(job("many", eu=[{"duration": 0, "count": 25}], us=[flaky]))
    service.wait_for_state(many, "succeeded")
    page = visit(f"#/jobs/{many}")
    page.get_by_role("button", name="Next").click()
    expect(rows(page, "Attempts")).to_contain_text(["failed", "succeeded"])
    for index in (0, 1):
        page.get_by_role("button", name="Output").nth(index).click()
        expect(page.get_by_label("Standard output")).to_have_text(f"try {index + 1}")
    page.get_by_label("Filter by state").select_option("failed")
    expect(page.get_by_text("1–1 of 1")).to_be_visible()


def test_a_job_says_why_it_waits_and_when_it_will_finish(service, visit):
    (blocker,) = service.submit(job("blocker", eu=[600, 600]))
    service.wait_for_state(blocker, "running")
    _, behind, stranded = service.submit(
        job("urgent", eu=[60, 60], weight=9), job("behind", eu=[60]), job("stranded", vacant=[1])
    )
    page = visit(f"#/jobs/{behind}")
    expect(page.locator(".notice")).to_contain_text("Waiting at eu. 1 job ahead of it")
    expect(page.locator(".notice").get_by_role("link")).to_have_text("urgent")
    expect(page.locator(".figures")).to_contain_text(re.compile(r"Predicted finishin 1[12]m"))
    expect(rows(page, "Subjobs")).to_contain_text("2 of 2")
    page.goto(f"/#/jobs/{stranded}")
    expect(page.locator(".notice")).to_contain_text("sigmaq worker --cluster vacant")


def test_cancelling_asks_first_and_retrying_opens_the_new_job(service, visit):
    (long,) = service.submit(job("long", eu=[600]))
    service.wait_for_state(long, "running")
    page = visit(f"#/jobs/{long}")
    page.get_by_role("button", name="Cancel…").press("Enter")
    expect(page.get_by_role("button", name="Keep it")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert service.state(long) == "running"

    page.keyboard.press("Enter")
    page.get_by_role("button", name="Cancel job").click()
    expect(page.locator(".title .badge")).to_have_text("cancelled")
    service.wait_until_settled()
    page.get_by_role("button", name="Retry").click()
    expect(page.get_by_text(f"It retries job {long}")).to_be_visible()

    page.go_back()
    page.get_by_role("button", name="Retry").click()
    expect(page.get_by_role("alert")).to_contain_text(f"was retried as job {long + 1}")


def test_the_cancel_dialog_closes_when_its_page_is_left(service, visit):
    first, second = service.submit(job("first", vacant=[1]), job("second", vacant=[1]))
    page = visit(f"#/jobs/{first}")
    page.goto(f"/#/jobs/{second}")

    def ask_to_cancel(name):
        expect(page.get_by_role("heading", name=name)).to_be_visible()
        page.get_by_role("button", name="Cancel…").click()
        expect(page.get_by_role("dialog")).to_contain_text(name)

    ask_to_cancel("second")
    page.go_back()
    expect(page.get_by_role("dialog")).to_have_count(0)

    ask_to_cancel("first")
    leave_and_confirm = "(button, id) => { location.hash = `#/jobs/${id}`; button.click() }"
    page.get_by_role("button", name="Cancel job").evaluate(leave_and_confirm, second)

    ask_to_cancel("second")
    other = page.context.new_page()
    other.goto("/")
    other.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert [service.state(first), service.state(second)] == ["queued", "queued"]


def test_only_a_batch_that_wholly_succeeded_is_compared(service, visit):
    (whole,) = service.submit(job("whole", us=[0.4], weight=1000))
    service.wait_for_state(whole, "succeeded")
    service.submit(job("good", us=[0.1]), job("bad", us=[{"command": "false"}]))
    service.submit(job("quick", us=[0.1]), job("slow", eu=[600]))
    page = visit("#/batches")
    running, broken, succeeded = (rows(page, "Batches").nth(index) for index in range(3))
    expect(running).to_contain_text(re.compile("so far.*1 job still to finish"))
    expect(broken).to_contain_text(re.compile("in part.*Not comparable: 1 job did not succeed"))

    batch = service.get("/v1/batches")["batches"][2]
    objective, bound = (succeeded.locator("td").nth(index).inner_text() for index in (3, 5))
    assert float(objective.replace(",", "")) == pytest.approx(batch["objective"], abs=0.5)
    assert bound == "200"
    excess = re.search(r"([\d.]+)% above bound", succeeded.inner_text())[1]
    assert float(excess) == pytest.approx(batch["objective"] / 2 - 100, abs=0.5)
    expect(page.locator(".figures")).to_contain_text(re.compile(r"Gap[\d.]+%.*cc-tspt"))
