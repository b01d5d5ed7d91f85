"""Wide and movable tasks, and what workers and attempts hold."""

import re

import pytest
from playwright.sync_api import expect

from tests.harness.deployment import job

BOXES = """async (spans) => {
    const { layOut, boxBeside } = await import("/static/timeline/layout.js");
    const hosts = [[0, 1, 2, 3], [4, 5]];
    const layout = layOut({ hosts, spans, now: 10, from: 0, to: 100, tallest: 60 }, 130);
    const edges = (box) => [box.left - 30, box.right - 30, box.top, box.bottom];
    const moves = ["ArrowDown", "ArrowRight"].map((key) => boxBeside(layout, layout.boxes[0], key));
    return [layout.boxes.map(edges), moves.map(edges), layout.borders];
}"""


def test_a_wide_task_covers_its_machines(visit):
    running = {"state": "running", "machines": [3, 0, 1], "start": 0, "end": None}
    planned = {"state": "planned", "machines": [1, 2], "start": 40, "end": 50}
    boxes, moves, borders = visit().evaluate(BOXES, [running | {"expected_end": 70}, planned])
    assert boxes == [[0, 40, 0, 20], [0, 70, 30, 40], [40, 50, 10, 30]]
    assert (moves, borders) == (boxes[1:], [40])


@pytest.mark.long
def test_pages_show_shapes_sites_and_usage(deployment, visit):
    deployment.start(us=1)
    deployment.start_worker("eu", 4, "--memory=8G", "--gpus=0,1", "--lifetime=2h30m")
    printing = {"command": "sleep 0.3; echo on $CUDA_VISIBLE_DEVICES", "gpus": 2, "memory": "1G"}
    subjobs = [{"any_of": ["eu", "us"], "tasks": [printing]}, {"cluster": "eu", "tasks": [0]}]
    (mixed,) = deployment.submit({"name": "mixed", "subjobs": subjobs})
    deployment.wait_for_state(mixed, "succeeded")
    page = visit(f"#/jobs/{mixed}", at=deployment)
    expect(page.get_by_role("table", name="Subjobs")).to_contain_text(
        "0any of eu, us1 CPU, 1G, 2 GPUseu 1"
    )
    attempt = page.get_by_role("table", name="Attempts").get_by_role("row").filter(has_text="/ 1G")
    attempt.get_by_role("button", name="Output").click()
    expect(page.get_by_role("log")).to_have_text("on 0,1")

    (wide,) = deployment.submit(job(eu=[{"duration": 600, "cpus": 3, "memory": 1536, "gpus": 1}]))
    deployment.wait_for_state(wide, "running")
    page.goto("/#/cluster?name=eu&span=600")
    expect(page.get_by_role("table", name="Workers")).to_contain_text(
        re.compile("3 of 41.5G of 8G1 of 20–3.*in 2h")
    )
    canvas = page.locator("canvas")
    canvas.hover(position={"x": 0.9 * canvas.bounding_box()["width"], "y": 60})
    expect(page.locator(".tooltip")).to_contain_text("machines 0–2 · running")
