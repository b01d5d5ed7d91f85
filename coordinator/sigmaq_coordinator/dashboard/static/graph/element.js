// <sigmaq-graph>: jobs as links, laid over a drawing of their dependencies.

import { h, patch } from "../core/dom.js";
import { counted, figure } from "../core/format.js";
import { jobAddress } from "../core/route.js";
import { pipelines } from "./boxes.js";
import { layOut } from "./layout.js";

const CENTRED = { block: "center", inline: "center" };

/** Draws a batch. `data` is `{batch, jobs, edges, chosen}`; the view opens at the job `chosen`. */
class Graph extends HTMLElement {
  #resizes = new ResizeObserver(() => this.#draw());
  #data;
  #shape; // all that the layout depends on
  #layout;
  #marked = null;

  connectedCallback() {
    this.onpointerover = ({ target }) => this.#mark(target);
    this.onpointerleave = () => this.#mark(null);
    this.#resizes.observe(this);
  }

  disconnectedCallback() {
    this.#resizes.disconnect();
  }

  set data(data) {
    this.#data = data;
    this.#draw();
  }

  #mark(element) {
    const marked = Number(element?.closest("a")?.dataset.job) || null;
    if (marked === this.#marked) return;
    this.#marked = marked;
    this.#draw();
  }

  #draw() {
    if (!this.clientWidth) return;
    const { jobs, edges, chosen } = this.#data;
    const isFirst = !this.#layout;
    const shape = `${this.clientWidth} ${edges.length} ${jobs.map(({ id }) => id)}`;
    if (shape !== this.#shape) this.#layout = layOut(pipelines(this.#data), this.clientWidth);
    this.#shape = shape;
    const focus = { onfocus: ({ target }) => this.#mark(target), onblur: () => this.#mark(null) };
    patch(this, picture(this.#layout, this.#data, this.#marked ?? chosen, focus));
    if (isFirst) this.querySelector(".marked")?.scrollIntoView(CENTRED);
  }
}

customElements.define("sigmaq-graph", Graph);

function picture({ boxes, links, width, height }, { batch, jobs, edges }, marked, events) {
  const byId = new Map(jobs.map((job) => [job.id, job]));
  const related = new Set();
  for (const { parent_id, job_id } of edges) {
    if (job_id === marked) related.add(parent_id);
    if (parent_id === marked) related.add(job_id);
  }
  const status = (job) => {
    const origin = job.batch_id !== batch && `batch ${job.batch_id}`;
    const done = job.tasks_total > 1 && `${figure(job.tasks_done)}/${figure(job.tasks_total)}`;
    return [job.status, origin || done].filter(Boolean).join(" · ");
  };
  const anchor = (job) => {
    const title = `${job.name}: ${status(job)}`;
    const emphasis = job.id === marked ? "marked" : related.has(job.id) ? "related" : "";
    const names = { title, "aria-label": title, "data-job": job.id, key: job.id };
    return { ...names, ...events, href: jobAddress(job.id), class: `${job.status} ${emphasis}` };
  };
  const draw = (box) => {
    const members = box.jobs.map((id) => byId.get(id));
    const style = pixels({ left: box.x, top: box.y - box.lift, ...size(box) });
    if (members.length > 1) return group(members, style, anchor);
    const [job] = members;
    return h("a.node", { ...anchor(job), style }, label(job.name), h("small", status(job)));
  };
  const markedBox = boxes.find((box) => box.jobs.includes(marked));
  const lit = links.filter((link) => link.ends.has(markedBox));
  return h(
    "div.picture",
    { style: pixels({ width, height }) },
    h("svg", { width, height, "aria-hidden": "true" }, strokes(links), strokes(lit, "lit")),
    boxes.map(draw),
  );
}

/** A name that is cut short keeps its last digits, which tell it from its siblings. */
function label(name) {
  const serial = name.match(/\d{0,4}$/)[0];
  return h("bdi", h("span", name.slice(0, name.length - serial.length)), serial);
}

function strokes(links, emphasis) {
  const path = (kind, parts) => h(`path.${kind}`, { class: emphasis, d: parts.join("") });
  const lines = (strict) => links.filter((link) => link.strict === strict).map((link) => link.line);
  const heads = links.map((link) => link.head);
  return [path("after-any", lines(false)), path("after", lines(true)), path("heads", heads)];
}

function group(jobs, style, anchor) {
  const title = `${sharedStart(jobs.map(({ name }) => name))}…`;
  const done = jobs.filter(({ status }) => status === "succeeded").length;
  const count = counted(jobs.length, "job");
  return h(
    "div.node.group",
    { key: `group ${jobs[0].id}`, role: "group", "aria-label": count, style },
    label(title === "…" ? count : title),
    h("small", `${figure(done)}/${figure(jobs.length)} succeeded`),
    h(
      "div.cells",
      jobs.map((job) => h("a.cell", anchor(job))),
    ),
  );
}

/** The names' common prefix, less any trailing digits, which may begin a serial number. */
function sharedStart(names) {
  const shared = [...names[0]];
  for (const name of names) while (!name.startsWith(shared.join(""))) shared.pop();
  return shared.join("").replace(/\d+$/, "");
}

const size = ({ width, height }) => ({ width, height });

function pixels(lengths) {
  return Object.fromEntries(Object.entries(lengths).map(([name, value]) => [name, `${value}px`]));
}
