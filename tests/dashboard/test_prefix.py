"""The dashboard behind nginx, under a path."""

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import TOKEN, job
from tests.harness.fronts import Nginx


@pytest.mark.long
def test_every_page_stays_under_the_proxys_path(browser, service):
    (id,) = service.submit(job("beneath", eu=[0.0]))
    nginx = service.own(Nginx(service.folder, [service.coordinator]).start())
    with browser.new_context(ignore_https_errors=True) as context:
        answers = []
        context.on("response", answers.append)
        page = context.new_page()
        page.goto(f"{nginx.url}#token={TOKEN}")  # with no closing slash, as users write it
        expect(page.get_by_role("region", name="eu")).to_be_visible()
        page.goto(f"{nginx.url}/#/jobs/{id}")
        expect(page.get_by_role("heading", name="beneath")).to_be_visible()
        page.goto(f"{nginx.url}/docs")
        expect(page.get_by_text("/v1/batches").first).to_be_visible()
        astray = [each.url for each in answers if not each.url.startswith(nginx.url)]
        assert astray + [each.url for each in answers if each.status >= 400] == []
