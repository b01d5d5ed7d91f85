"""Signing in, roles, and what the browser is allowed to load."""

import re

import httpx
import pytest
from playwright.sync_api import expect

from tests.harness.deployment import TOKEN, job


def sign_in(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")


@pytest.mark.long
def test_the_link_signs_in_every_tab_and_leaves_no_token_in_the_address(visit):
    page = visit()
    expect(page.get_by_role("region", name="eu")).to_be_visible()
    assert page.url.endswith("/#/")
    page.reload()
    expect(page.get_by_role("region", name="eu")).to_be_visible()
    assert page.evaluate("localStorage.length + document.cookie.length") == 0

    other = page.context.new_page()
    other.goto("/#/batches")
    expect(other.get_by_role("heading", name="Current plan")).to_be_visible()
    other.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    page.go_back()
    assert TOKEN not in page.url


@pytest.mark.parametrize("way_back", ["link", "history"])
def test_signing_out_counts_in_a_tab_that_shows_another_page(visit, way_back):
    first = visit()
    second = first.context.new_page()
    second.goto("/#/batches")
    expect(second.get_by_role("heading", name="Current plan")).to_be_visible()
    second.get_by_role("link", name="API").click()
    expect(second.get_by_role("heading", name="API reference")).to_be_visible()

    first.get_by_role("button", name="Sign out").click()
    if way_back == "link":
        second.get_by_role("link", name="Dashboard").click()
    else:
        second.go_back()
    expect(second.get_by_role("heading", name="Sign in")).to_be_visible()
    first.reload()  # It asks the other tabs for a token.
    expect(first.get_by_role("heading", name="Sign in")).to_be_visible()
    for page in (first, second):
        assert TOKEN not in page.evaluate("JSON.stringify([sessionStorage, localStorage])")

    sign_in(first, TOKEN)
    expect(first.get_by_role("button", name="Sign out")).to_be_visible()
    second.reload()
    expect(second.get_by_role("button", name="Sign out")).to_be_visible()


def test_the_form_explains_a_wrong_token_and_keeps_the_page_asked_for(visit):
    page = visit("#/batches", token=None)
    expect(page.get_by_label("Token", exact=True)).to_be_focused()
    sign_in(page, "mistyped")
    expect(page.get_by_role("alert")).to_contain_text("The token is wrong")
    sign_in(page, "“quoted”")
    expect(page.get_by_role("alert")).to_contain_text("plain ASCII")
    sign_in(page, f" {TOKEN} ")
    expect(page.get_by_role("heading", name="Current plan")).to_be_visible()


def test_a_reader_is_offered_no_actions_and_is_signed_out_when_revoked(service, visit):
    (waiting,) = service.submit(job("read-only", vacant=[1]))
    token = service.post("/v1/tokens", {"name": "viewer", "role": "read"})["token"]
    page = visit(f"#/jobs/{waiting}", token)
    expect(page.get_by_role("heading", name="read-only")).to_be_visible()
    expect(page.get_by_role("main").get_by_role("button")).to_have_count(0)

    service.coordinator.http.delete("/v1/tokens/viewer")
    expect(page.get_by_role("alert")).to_contain_text("revoked")
    expect(page.get_by_text("read-only")).to_have_count(0)


@pytest.mark.parametrize("path", ["/", "/docs", "/static/main.js", "/static/index.html"])
def test_static_files_need_no_token_and_carry_the_policy(service, path):
    response = httpx.get(service.coordinator.url + path, trust_env=False)
    assert response.status_code == 200
    policy = response.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert path not in service.get("/openapi.json")["paths"]


def test_a_user_has_buttons_for_their_own_jobs_alone(service, visit):
    token = service.post("/v1/tokens", {"name": "ada", "role": "user"})["token"]
    body, headers = {"jobs": [job(eu=[0.0, 600.0])]}, {"Authorization": f"Bearer {token}"}
    own = service.post("/v1/batches", body, headers=headers)["jobs"][0]["id"]
    (other,) = service.submit(job(eu=[0.0], vacant=[1.0]))
    page = visit(f"#/jobs/{other}", token)
    expect(page.get_by_role("table", name="Attempts")).to_contain_text("succeeded")
    expect(page.get_by_role("button", name=re.compile("Cancel|Output"))).to_have_count(0)
    page.goto(f"/#/jobs/{own}")
    expect(page.get_by_role("button", name="Output").first).to_be_visible()
    page.get_by_role("button", name="Cancel…").click()
    page.get_by_role("button", name="Cancel job").click()
    expect(page.get_by_role("main")).to_contain_text("Cancelled by ada")


@pytest.mark.long
def test_the_users_page_shows_shares_limits_and_use(service, visit):
    body = {"name": "<b>cy", "role": "user", "share": 2.5, "max_queued": 4000}
    token = service.post("/v1/tokens", body)["token"]
    headers = {"Authorization": f"Bearer {token}"}
    service.post("/v1/batches", {"jobs": [job(eu=[600.0] * 5)]}, headers=headers)
    row = visit("#/users", token).get_by_role("row").filter(has_text="<b>cy (you)")
    expect(row).to_contain_text("2.5 · 100%")
    expect(row).to_contain_text("3 / 4,000")
    expect(row.get_by_role("cell").nth(3)).to_contain_text("s")  # its machine time
