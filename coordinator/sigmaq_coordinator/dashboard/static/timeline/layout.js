// Where a cluster's tasks go on its canvas: one lane a machine, time from left to right.
// A wide task has one box for each run of neighbouring lanes that it holds.

import { runsOf } from "../core/format.js";

const GUTTER = 30;
const AXIS = 22;
const TALLEST_LANE = 24;

export function layOut({ hosts, spans, now, from, to, tallest }, width) {
  const shown = spans.filter((span) => span.start < to && lastMoment(span, now) > from);
  const numbers = [...new Set([...hosts.flat(), ...shown.flatMap((span) => span.machines)])];
  numbers.sort((a, b) => a - b);
  const lanes = new Map(numbers.map((number, index) => [number, index]));
  const fitting = Math.min(TALLEST_LANE, tallest / Math.max(1, numbers.length));
  const lane = fitting >= 3 ? Math.floor(fitting) : fitting;
  const bottom = Math.ceil(lane * Math.max(1, numbers.length));
  const x = (time) => GUTTER + ((width - GUTTER) * (time - from)) / (to - from);
  const within = (time) => x(Math.min(to, Math.max(from, time)));
  const boxes = shown.flatMap((span) => {
    const planned = span.state === "planned";
    const left = within(planned ? Math.max(now, span.start) : span.start);
    const right = Math.max(left + 1, within(lastMoment(span, now)));
    const reached = planned ? left : span.end === null ? within(now) : right;
    return runsOf(span.machines.map((number) => lanes.get(number))).map(([first, last]) => {
      const across = { first, last, top: first * lane, bottom: (last + 1) * lane };
      return { span, ...across, left, reached, right };
    });
  });
  boxes.sort((a, b) => a.left - b.left || a.first - b.first);
  trimForecasts(boxes);
  const borders = hosts.map((host) => lanes.get(host[0]) * lane).filter((top) => top > 0);
  return { boxes, borders, numbers, lane, x, left: GUTTER, width, bottom, height: bottom + AXIS };
}

const lastMoment = (span, now) => span.end ?? Math.max(now, span.expected_end ?? now);

/**
 * Shortens each box's forecast part so that it ends where the next box in its lane starts. The plan
 * corrects stated durations, so it may reuse a machine before a task's stated end.
 */
function trimForecasts(boxes) {
  const latest = []; // by lane
  for (const next of boxes) {
    for (let row = next.first; row <= next.last; row += 1) {
      const box = latest[row];
      if (box) box.right = Math.max(box.reached, box.left + 1, Math.min(box.right, next.left));
      latest[row] = next;
    }
  }
}

/** The box nearest to a point, if any is within two pixels: boxes can be thinner than one. */
export function boxAt({ boxes }, x, y) {
  let [nearest, least] = [null, 2];
  for (const box of boxes) {
    const distance = Math.max(box.left - x, x - box.right, box.top - y, y - box.bottom);
    if (distance < least) [nearest, least] = [box, distance];
  }
  return nearest;
}

/** The box that an arrow key leads to. */
export function boxBeside({ boxes }, box, key) {
  if (!box) {
    const byLane = boxes.toSorted((a, b) => a.first - b.first);
    return byLane.find(({ span }) => span.end === null) ?? byLane[0];
  }
  if (key === "ArrowLeft" || key === "ArrowRight") {
    const level = boxes.filter(({ first, last }) => first <= box.last && last >= box.first);
    return level[level.indexOf(box) + (key === "ArrowLeft" ? -1 : 1)] ?? box;
  }
  const gap = (other) => (key === "ArrowUp" ? box.first - other.last : other.first - box.last);
  const distance = (other) => Math.abs(other.left + other.right - box.left - box.right);
  const beyond = boxes.filter((other) => gap(other) > 0);
  return beyond.sort((a, b) => gap(a) - gap(b) || distance(a) - distance(b))[0] ?? box;
}
