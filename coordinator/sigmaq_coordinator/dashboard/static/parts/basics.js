// Small pieces that several pages share.

import { h } from "../core/dom.js";
import { NONE, clock, counted, figure, jobColour, unix } from "../core/format.js";
import { jobAddress } from "../core/route.js";

export const badge = (state, tone = state) => h("span.badge", { class: tone }, state);
export const muted = (...content) => h("span.muted", content);
export const swatch = (id) => h("span.swatch", { style: { background: jobColour(id) } });

/** A job's state, with those that are queued behind a parent told apart. */
export const jobStatus = ({ state, waiting_for }) =>
  state === "queued" && waiting_for ? "waiting" : state;

export function jobBadge(job) {
  if (jobStatus(job) !== "waiting") return badge(job.state);
  const title = `Queued behind ${counted(job.waiting_for, "parent")}`;
  return h("span.badge.waiting", { title }, "waiting");
}

export function jobLink(id, name) {
  return h("a.job", { href: jobAddress(id), title: name }, swatch(id), h("bdi", name));
}

export function moment(iso, now) {
  return iso ? h("time", { datetime: iso, title: iso }, clock(unix(iso), now)) : NONE;
}

/** Text in which `backquotes` mark code. */
export function prose(text) {
  return text.split(/`([^`]*)`/).map((part, index) => (index % 2 ? h("code", part) : part));
}

/** A bar of `total`, filled by amounts named after states: `{succeeded: 3, failed: 1}`. */
export function bar(amounts, total) {
  const fill = ([state, amount]) =>
    h("span", { class: state, style: { width: `${total ? (100 * amount) / total : 0}%` } });
  return h("span.bar", { "aria-hidden": "true" }, Object.entries(amounts).map(fill));
}

export function progress(amounts, total) {
  const label = `${figure(amounts.succeeded)} / ${figure(total)}`;
  return h("span.progress", bar(amounts, total), h("span", label));
}

export function heading(title, ...aside) {
  return h("div.heading", h("h2", title), h("div.controls", aside));
}

export function empty(title, ...advice) {
  return h(
    "div.empty",
    h("h2", title),
    advice.map((line) => h("p", prose(line))),
  );
}

export function notice(tone, ...content) {
  return h("div.notice", { class: tone, role: tone === "bad" ? "alert" : null }, content);
}

/** A row of headline figures, each `[label, value, note, address]`. */
export function figures(...items) {
  const item = ([label, value, note, href]) =>
    h("div", h("dt", label), h("dd.value", href ? h("a", { href }, value) : value), h("dd", note));
  return h("dl.card.figures", items.map(item));
}

export function topBar(home, ...content) {
  const brand = h(
    "a.brand",
    { href: home },
    h("img", { src: "static/logo.svg", alt: "" }),
    "sigmaq",
  );
  return h("header.top", h("div", brand, content));
}
