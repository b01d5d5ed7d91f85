// <sigmaq-timeline>: one cluster's canvas, with its tooltip, pointer and keys.

import { h, patch } from "../core/dom.js";
import { clock, duration, onMachines } from "../core/format.js";
import { jobAddress } from "../core/route.js";
import { swatch } from "../parts/basics.js";
import { boxAt, boxBeside, layOut } from "./layout.js";
import { paint } from "./paint.js";

const connected = new Set();
let markedJob = null; // This job is highlighted in every cluster's timeline.

function markJob(job) {
  if (job === markedJob) return;
  markedJob = job;
  for (const timeline of connected) timeline.repaint();
}

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  for (const timeline of connected) timeline.repaint();
});

class Timeline extends HTMLElement {
  #canvas = document.createElement("canvas");
  #tooltip = document.createElement("div");
  #resizes = new ResizeObserver(() => this.#width !== this.clientWidth && this.#arrange());
  #data;
  #layout;
  #width;
  #box = null;
  #pointer = null;
  #frame = null;

  connectedCallback() {
    this.#tooltip.className = "tooltip";
    this.#tooltip.role = "status";
    this.replaceChildren(this.#canvas, this.#tooltip);
    this.onpointermove = (event) => this.#point(event);
    this.onpointerleave = this.onblur = () => this.#point(null);
    this.onclick = (event) => this.#open(this.#point(event));
    this.onkeydown = (event) => this.#press(event);
    connected.add(this);
    this.#resizes.observe(this);
  }

  disconnectedCallback() {
    connected.delete(this);
    this.#resizes.disconnect();
    this.#select(null);
  }

  set data(data) {
    this.#data = data;
    if (this.#layout) this.#arrange();
  }

  repaint() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      const marked = { job: markedJob, box: this.#box };
      if (this.#layout) paint(this.#canvas, this.#layout, this.#data, marked);
    });
  }

  #arrange() {
    this.#width = this.clientWidth;
    this.#layout = layOut(this.#data, this.#width);
    const was = this.#box?.span;
    const same = ({ span, first }) =>
      span.machine === was.machine && span.start === was.start && first === this.#box.first;
    const stayed = was && (this.#layout.boxes.find(same) ?? this.#boxInPlaceOf(this.#box));
    this.#select(this.#pointer ? boxAt(this.#layout, ...this.#pointer) : stayed);
    this.repaint();
  }

  #boxInPlaceOf({ left, right, top, bottom }) {
    return boxAt(this.#layout, (left + right) / 2, (top + bottom) / 2);
  }

  #point(event) {
    const { left, top } = this.getBoundingClientRect();
    this.#pointer = event && [event.clientX - left, event.clientY - top];
    this.#select(event && this.#layout && boxAt(this.#layout, ...this.#pointer));
    return this.#box;
  }

  #press(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Enter") this.#open(this.#box);
    if (event.key === "Escape") this.#point(null);
    if (!event.key.startsWith("Arrow")) return;
    event.preventDefault();
    this.#pointer = null;
    this.#select(boxBeside(this.#layout, this.#box, event.key));
  }

  #open(box) {
    if (box) location.hash = jobAddress(box.span.job_id);
  }

  #select(box) {
    if ((box ?? null) === this.#box) return;
    this.#box = box ?? null;
    markJob(box?.span.job_id ?? null);
    this.repaint();
    this.style.cursor = box ? "pointer" : "";
    this.#tooltip.classList.toggle("shown", Boolean(box));
    patch(this.#tooltip, box && describe(box.span, this.#data));
    if (!box) return;
    const { offsetWidth, offsetHeight, style } = this.#tooltip;
    const centre = this.#pointer?.[0] ?? (box.left + box.right) / 2;
    const above = this.getBoundingClientRect().top + box.top > offsetHeight + 8;
    style.left = `${Math.max(0, Math.min(centre - offsetWidth / 2, this.#width - offsetWidth))}px`;
    style.top = `${above ? box.top - offsetHeight - 6 : box.bottom + 6}px`;
  }
}

function describe({ job_id, machines, movable, state, start, end }, { names, now }) {
  const until = end === null ? "now" : clock(end, now);
  return [
    h("strong", swatch(job_id), h("bdi", names[job_id])),
    h("div", `Job ${job_id} · ${onMachines(machines)} · ${state}`),
    movable && h("div", "Movable: other clusters could take it too"),
    h("div", `${clock(start, now)} to ${until} · ${duration((end ?? now) - start)}`),
  ];
}

customElements.define("sigmaq-timeline", Timeline);
