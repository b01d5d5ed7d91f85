"""A batch's graph, and what the other pages say about dependencies."""

import re
from random import Random

from playwright.sync_api import expect

from tests.dashboard.test_jobs import rows
from tests.harness.deployment import job

MARKUP = '<b>gate</b><img src="/planted" onerror="alert(1)">'

# What is wrong with the layout of each of some graphs, at a desktop's width and a phone's.
FAULTS = """async (graphs) => {
  const { pipelines } = await import("/static/graph/boxes.js");
  const { layOut } = await import("/static/graph/layout.js");
  const faults = [];
  for (const [name, { size, pairs, tallest }] of Object.entries(graphs)) {
    const jobs = Array.from({ length: size }, (_, id) => ({ id }));
    const edges = pairs.map(([parent_id, job_id]) => ({ parent_id, job_id, needs_success: true }));
    for (const room of [1200, 350]) {
      const { boxes, links, width, height } = layOut(pipelines({ jobs, edges }), room);
      const check = (holds, rule) => holds || faults.push(`${name} in ${room}: ${rule}`);
      const boxOf = new Map(boxes.flatMap((box) => box.jobs.map((id) => [id, box])));
      const top = (box) => box.y - box.lift;
      const before = (a, b) => a.x + a.width <= b.x || top(a) + a.height <= top(b);
      const apart = (a, b) => a === b || before(a, b) || before(b, a);
      const past = (item) => item.jobs.length ? [item] : item.outgoing.flatMap((l) => past(l.to));
      const next = (box) => new Set(box.outgoing.flatMap((link) => past(link.to)));
      const joined = new Set(pairs.map(([a, b]) => `${boxOf.get(a).id} ${boxOf.get(b).id}`));
      const drawn = boxes.flatMap((box) => [...next(box)].map((to) => `${box.id} ${to.id}`));
      check(boxOf.size === size, "every job is drawn");
      check(boxes.every((a) => boxes.every((b) => apart(a, b))), "no boxes overlap");
      check(pairs.every(([a, b]) => before(boxOf.get(a), boxOf.get(b))), "parents come first");
      check(drawn.length === joined.size && drawn.every((pair) => joined.has(pair)), "true edges");
      check(links.every(({ line }) => !/NaN|undefined/.test(line)), "paths are numbers");
      check(!tallest || width <= room, "fits across");
      check(!tallest || room < 1000 || height <= tallest, "is short");
    }
  }
  return faults;
}"""


def test_a_pipeline_is_drawn_live_and_its_jobs_lead_to_each_other(service, visit):
    (earlier,) = service.submit(job("earlier", eu=[0]))
    gate, held, _ = service.submit(
        job(MARKUP, vacant=[1]) | {"after": [earlier]},
        job("held", eu=[0]) | {"after": [MARKUP]},
        job("sweep", eu=[0]) | {"after_any": ["held"]},
    )
    batch = service.get(f"/v1/jobs/{gate}")["batch_id"]
    page = visit(f"#/jobs?batch={batch}")
    expect(rows(page, "Jobs").locator(".badge")).to_have_text(["waiting", "waiting", "queued"])
    page.goto("/#/batches")
    page.get_by_role("link", name=f"Graph of {batch}", exact=True).click()
    graph = page.get_by_role("group", name="Graph")
    expect(graph.get_by_role("link")).to_have_text(
        [f"earliersucceeded · batch {batch - 1}", f"{MARKUP}queued", "heldwaiting", "sweepwaiting"]
    )
    expect(page.locator("main img, main b")).to_have_count(0)
    for kind, arrows in {"after": 2, "after-any": 1}.items():
        assert graph.locator(f"path.{kind}").first.get_attribute("d").count("M") == arrows

    graph.get_by_role("link", name="held: waiting").click()
    expect(page.get_by_text("Waiting in its pipeline.")).to_be_visible()
    expect(page.get_by_role("list", name="Parents")).to_have_text(f"{MARKUP}queued")
    expect(page.get_by_role("list", name="Children")).to_have_text("sweepany outcomewaiting")
    page.get_by_role("link", name="Graph of its batch").click()
    expect(graph.locator(".marked")).to_contain_text("held")
    expect(graph.locator(".related")).to_have_count(2)

    service.post(f"/v1/jobs/{gate}/cancel")
    expect(graph.get_by_role("link", name="sweep: succeeded")).to_be_visible()
    graph.get_by_role("link", name="held: cancelled").click()
    expect(page).to_have_url(f"/#/jobs/{held}")
    page.get_by_role("link", name=f"Show job {gate}").click()
    expect(page).to_have_url(f"/#/jobs/{gate}")


def test_large_graphs_stay_true_and_readable_even_on_a_phone(service, visit):
    shards = [job(f"shard-{n}", vacant=[1]) for n in range(25)]
    merge = job("merge", eu=[0]) | {"after": [shard["name"] for shard in shards]}
    first, *_ = service.submit(*shards, merge)
    batch = service.get(f"/v1/jobs/{first}")["batch_id"]
    page = visit(f"#/batches/{batch}", viewport={"width": 375, "height": 700})
    group = page.get_by_role("group", name="25 jobs")
    expect(group).to_contain_text(re.compile("shard-….*0/25 succeeded"))
    expect(group.get_by_role("link")).to_have_count(25)
    for part in (group.get_by_role("link").last, page.get_by_role("link", name="merge")):
        expect(part).to_be_in_viewport(ratio=1)

    chain = [(n, n + 1) for n in range(199)]
    two_stages = [pair for n in range(200) for pair in [(n, 200 + n), (200 + n, 400)]]
    random = Random(0)
    tangle = {tuple(sorted(random.sample(range(150), 2))) for _ in range(300)}
    graphs = {
        "fan-in": {"size": 501, "pairs": [(n, 500) for n in range(500)], "tallest": 500},
        "two stages": {"size": 401, "pairs": two_stages, "tallest": 500},
        "chain": {"size": 200, "pairs": chain, "tallest": 3000},
        "swept": {"size": 201, "pairs": chain + [(n, 200) for n in range(200)], "tallest": 4500},
        "tangle": {"size": 150, "pairs": sorted(tangle)},
    }
    assert page.evaluate(FAULTS, graphs) == []
