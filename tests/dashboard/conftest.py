import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.deployment import TOKEN, Deployment
from tests.harness.processes import need

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="package")
def browser():
    program = need(next(filter(None, map(shutil.which, _BROWSERS)), None), "Chromium on PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_FLAGS)


@pytest.fixture(scope="package")
def shared_service(browser, tmp_path_factory):
    deployed = Deployment(tmp_path_factory.mktemp("dashboard"), lease=10.0)
    try:
        deployed.start("--algorithm", "cc-tspt", eu=2, us=[2, 1])
        deployed.coordinator.http.put("/v1/clusters/vacant", json={"machines": 3})
        yield deployed
    finally:
        deployed.close()


@pytest.fixture
def service(shared_service):
    """Idle at the start of each test, with workers at `eu` and `us` and none at `vacant`."""
    yield shared_service
    for job in shared_service.get("/v1/jobs", state=["queued", "running"], limit=1000)["jobs"]:
        shared_service.coordinator.http.post(f"/v1/jobs/{job['id']}/cancel")
    shared_service.wait_until_settled()


@pytest.fixture
def visit(browser, request):
    """Opens a page. The test fails on a script error, a policy violation or a foreign request."""
    contexts, faults = [], []

    def open_page(address="", token=TOKEN, at=None, **options):
        origin = (at or request.getfixturevalue("service")).coordinator.url
        contexts.append(context := browser.new_context(base_url=origin, **options))

        def check_request(sent):
            if not sent.url.startswith(f"{origin}/"):
                faults.append(f"a request to {sent.url}")

        def check_message(message):
            if message.type == "error" and "Failed to load resource" not in message.text:
                faults.append(message.text)

        context.on("request", check_request)
        context.on("console", check_message)
        context.on("weberror", lambda thrown: faults.append(thrown.error.stack))
        page = context.new_page()
        if token:
            page.goto(f"/#token={token}")
            expect(page).not_to_have_url(f"/#token={token}")
        if address or not token:
            page.goto(f"/{address}")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
