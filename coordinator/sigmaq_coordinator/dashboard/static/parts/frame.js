// What surrounds every page: navigation, the connection's state, and what went wrong.

import { h } from "../core/dom.js";
import { clock, sentence, unix } from "../core/format.js";
import { address } from "../core/route.js";
import { empty, notice, prose, topBar } from "./basics.js";

const SECTIONS = [
  ["", "Overview"],
  ["jobs", "Jobs"],
  ["batches", "Batches"],
  ["users", "Users"],
];

/** Whether the request itself was wrong, so that the coordinator is well and waiting is no use. */
export const refused = (error) => error?.status >= 400 && error.status < 500;

export function header(section, { overview, error }, onSignOut) {
  const link = ([path, text]) =>
    h("a", { href: address(path), "aria-current": path === section && "page" }, text);
  const away = error && !refused(error);
  const [tone, status] = away
    ? ["failed", "Offline"]
    : overview
      ? ["succeeded", "Live"]
      : ["", "Connecting"];
  return topBar(
    address(""),
    h("nav", { "aria-label": "Pages" }, SECTIONS.map(link), h("a", { href: "docs" }, "API")),
    h(
      "div.controls",
      h("span.connection", { class: tone, role: "status" }, status),
      overview && h("span.muted.wide", { title: "Token and role" }, who(overview)),
      h("button.small", { onclick: onSignOut }, "Sign out"),
    ),
  );
}

const who = ({ name, role }) => (name === role ? name : `${name} (${role})`);

export function banners({ overview, data, error, actionError }) {
  const asOf = () => clock(unix(overview.now), Date.now() / 1000);
  return h(
    "div",
    data &&
      error &&
      notice("bad", `${sentence(error.message)} Showing ${asOf()}, and trying again.`),
    !error &&
      overview?.trouble &&
      notice("warn", `The coordinator is not ready: ${overview.trouble}.`),
    actionError && notice("bad", prose(sentence(actionError.message))),
  );
}

/** Stands in for a page that has no data. */
export function placeholder(error) {
  if (!error) return h("p.loading", { role: "status" }, "Loading…");
  if (!refused(error)) {
    const advice = "Check that it is running. This page keeps trying.";
    return h("div.card", { role: "alert" }, empty(sentence(error.message).slice(0, -1), advice));
  }
  const title = error.status === 404 ? "Not found" : "This address is not valid";
  const back = h("p.way-out", h("a", { href: address("jobs") }, "See all jobs"));
  return h("div.card", { role: "alert" }, empty(title, sentence(error.message)), back);
}
