// Each user's share of the machines, beside what they have used and what they have waiting.

import { h } from "../core/dom.js";
import { NONE, duration, figure, percent } from "../core/format.js";
import { bar, empty, muted, prose } from "../parts/basics.js";
import { table } from "../parts/table.js";

const SHARING =
  "Where several users have tasks waiting, each is allotted machines in proportion to their " +
  "share. Weights order a user's own jobs.";
const NOT_SHARING =
  "Shares have no effect, and weights order all jobs, as the coordinator runs without " +
  "`--fair-share`.";

export const title = () => "Users";

export const load = (get) => get("users");

export function view({ users, fair_share, half_life }, { overview }) {
  const rows = table("Users", columns(overview.name, fair_share), users, { key: (u) => u.name });
  const nothing = empty("No users yet", "`sigmaq token create NAME --role user` adds one.");
  const fading = `Use is machine time, and fades by half every ${duration(half_life)}.`;
  return [
    h("div.title", h("h1", "Users")),
    h("div.card", users.length ? rows : nothing),
    h("p.footnote", prose(`${fair_share ? SHARING : NOT_SHARING} ${fading}`)),
  ];
}

function columns(own, sharing) {
  const name = (user) => [h("bdi", user.name), user.name === own && muted(" (you)")];
  const share = ({ share, share_fraction }) => [
    figure(share),
    share_fraction > 0 && muted(` · ${percent(share_fraction)}`),
  ];
  const part = ({ use_fraction }) =>
    h("span.progress", bar({ running: use_fraction }, 1), h("span", percent(use_fraction)));
  const time = ({ recent_machine_seconds: seconds }) => (seconds ? duration(seconds) : NONE);
  const allotted = (user) =>
    Object.entries(user.allotted)
      .map(([cluster, machines]) => `${figure(machines)} at ${cluster}`)
      .join(", ") || NONE;
  const queued = ({ tasks_queued, max_queued }) => [
    figure(tasks_queued),
    max_queued !== null && muted(` / ${figure(max_queued)}`),
  ];
  return [
    ["User", name, "text"],
    ["Share", share, "number"],
    ["Recent use", part],
    ["Machine time", time, "number wide"],
    ["Machines", (user) => figure(user.machines_busy), "number"],
    ...(sharing ? [["Allotted", allotted, "text wide"]] : []),
    ["Tasks queued", queued, "number wide"],
  ];
}
