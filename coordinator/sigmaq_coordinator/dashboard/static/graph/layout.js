// Where each box lies, in pixels, and the path of each link.
//
// Columns run left to right. A pipeline that is too long wraps like text, wherever few links cross.

import { sum } from "../core/format.js";

const WIDEST_BOX = 216;
const NARROWEST_BOX = 124;
const JOB_HEIGHT = 46;
const CELL = 16; // a job within a group, with its gap; as in pipelines.css
const GROUP_PADDING = 9;
const COLUMN_GAP = 36;
const WIDEST_COLUMN_GAP = 96;
const ROW_GAP = 10;
const BAND_GAP = 22;
const PIPELINE_GAP = 32;
const MARGIN = 16; // where wrapped links turn
const TRACK = 4;
const MOST_TRACKS = 3;
const CORNER = 7;
const ARROW = 6;
// A box weighs 1, so lanes give way to boxes and chains of jobs run straight.
const LANE_WEIGHT = 0.001;
const SWEEPS = 4;

export function layOut(pipelines, available) {
  const grid = gridFor(pipelines, available - 2 * MARGIN);
  let top = 0;
  for (const columns of pipelines) {
    const rows = bands(columns, grid.perBand);
    for (const band of rows) measure(band, grid);
    arrange(columns);
    for (const band of rows) top = place(band, top) + BAND_GAP;
    top += PIPELINE_GAP - BAND_GAP;
  }
  const items = pipelines.flat(2);
  const links = items.flatMap((item) => item.outgoing);
  return {
    boxes: items.filter((item) => item.jobs.length),
    links: links.map((link) => ({ ...link, line: line(link), head: head(link.to) })),
    width: items.reduce((most, item) => Math.max(most, item.x + item.width), 0) + MARGIN,
    height: top - PIPELINE_GAP,
  };
}

/**
 * Chooses the box width, the gap and the number of columns in a band (one wrapped row). Boxes
 * shrink if every column then fits, and otherwise stay as wide as wrapping allows.
 */
function gridFor(pipelines, room) {
  const fitting = (width) => Math.max(2, Math.floor((room + COLUMN_GAP) / (width + COLUMN_GAP)));
  const wrapsAt = (count) =>
    pipelines.every((columns) => bands(columns, count).every((band) => band.length <= count));
  const longest = Math.max(...pipelines.map((columns) => columns.length));
  const most = fitting(NARROWEST_BOX);
  let perBand = longest <= most ? longest : fitting((NARROWEST_BOX + WIDEST_BOX) / 2);
  while (perBand < most && !wrapsAt(perBand)) perBand++;
  const share = Math.floor((room + COLUMN_GAP) / perBand) - COLUMN_GAP;
  const boxWidth = Math.min(WIDEST_BOX, Math.max(NARROWEST_BOX, share));
  const spare = Math.floor((room - perBand * boxWidth) / Math.max(1, perBand - 1));
  const gap = Math.min(WIDEST_COLUMN_GAP, Math.max(COLUMN_GAP, spare));
  return { room, perBand, boxWidth, gap };
}

function bands(columns, perBand) {
  const found = [[]];
  for (const column of columns) {
    const band = found.at(-1);
    if (band.length >= perBand && band.at(-1).length <= MOST_TRACKS) found.push([column]);
    else band.push(column);
  }
  return found;
}

/** Sets each item's `x` and size. Columns with large groups share the room that is left over. */
function measure(band, { room, boxWidth, gap }) {
  const squareSide = (item) => Math.ceil(Math.sqrt(item.jobs.length)) * CELL + 2 * GROUP_PADDING;
  const wanted = band.map((column) => Math.max(boxWidth, ...column.map(squareSide)) - boxWidth);
  const spare = Math.max(0, room + gap - band.length * (boxWidth + gap));
  const granted = Math.min(1, spare / (sum(wanted, Number) || 1));
  let x = MARGIN;
  band.forEach((column, index) => {
    const width = boxWidth + Math.floor(wanted[index] * granted);
    for (const item of column) Object.assign(item, { x, width }, extent(item.jobs.length, width));
    x += width + gap;
  });
}

/** The height of an item with so many jobs, and `lift`: how far below its top links meet it. */
function extent(jobs, width) {
  if (!jobs) return { height: 0, lift: 0 };
  const rows = Math.ceil(jobs / Math.floor((width - 2 * GROUP_PADDING) / CELL));
  const cells = jobs > 1 ? rows * CELL + GROUP_PADDING - 2 : 0;
  return { height: JOB_HEIGHT + cells, lift: JOB_HEIGHT / 2 };
}

/** Orders each column and sets its items' `y`, as near to their neighbours' as there is room. */
function arrange(columns) {
  const settle = (column, neighbours) => {
    for (const item of column) {
      const near = neighbours(item);
      if (near.length) item.y = sum(near, (other) => other.y) / near.length;
    }
    separate(column.sort((a, b) => a.y - b.y));
  };
  const parents = (item) => item.incoming.map((link) => link.from);
  const children = (item) => item.outgoing.map((link) => link.to);
  for (const column of columns) {
    for (const item of column) item.y = 0;
    settle(column, parents);
  }
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const column of columns.toReversed()) settle(column, children);
    for (const column of columns) settle(column, parents);
  }
}

/** Removes overlaps in a column by stacking items around their weighted mean position. */
function separate(column) {
  const stacks = [];
  for (const item of column) {
    const height = item.height + ROW_GAP;
    const weight = item.jobs.length ? 1 : LANE_WEIGHT;
    let stack = { items: [item], top: item.y - item.lift, height, weight };
    while (stacks.length && stacks.at(-1).top + stacks.at(-1).height > stack.top) {
      const upper = stacks.pop();
      upper.weight += stack.weight;
      upper.top += (stack.weight / upper.weight) * (stack.top - upper.height - upper.top);
      upper.height += stack.height;
      for (const lower of stack.items) upper.items.push(lower);
      stack = upper;
    }
    stacks.push(stack);
  }
  for (let { items, top } of stacks) {
    for (const item of items) {
      item.y = top + item.lift;
      top += item.height + ROW_GAP;
    }
  }
}

/** Moves a band to `top`, and returns its bottom. */
function place(band, top) {
  const items = band.flat();
  const highest = items.reduce((y, item) => Math.min(y, item.y - item.lift), Infinity);
  let bottom = top;
  for (const item of items) {
    item.y = Math.round(item.y - highest + top);
    bottom = Math.max(bottom, item.y - item.lift + item.height);
  }
  const last = band.at(-1).toReversed();
  last.forEach((item, track) => Object.assign(item, { track, bottom }));
  return bottom + TRACK * (Math.min(last.length, MOST_TRACKS) - 1);
}

function line({ from, to }) {
  const start = from.x + from.width;
  const end = to.jobs.length ? to.x - ARROW : to.x;
  const onward = to.jobs.length ? "" : `h${to.width}`;
  if (to.x > from.x) {
    const bend = (start + end) / 2;
    return `M${start} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${end} ${to.y}${onward}`;
  }
  const offset = from.track * TRACK;
  const right = start + CORNER + offset;
  const gutter = from.bottom + BAND_GAP / 2 + offset;
  const left = to.x - MARGIN + 1 + offset;
  return (
    `M${start} ${from.y}H${right - CORNER}q${CORNER} 0 ${CORNER} ${CORNER}` +
    `V${gutter - CORNER}q0 ${CORNER} ${-CORNER} ${CORNER}` +
    `H${left + CORNER}q${-CORNER} 0 ${-CORNER} ${CORNER}` +
    `V${to.y - CORNER}q0 ${CORNER} ${CORNER} ${CORNER}H${end}${onward}`
  );
}

function head({ jobs, x, y }) {
  return jobs.length ? `M${x} ${y}l${-ARROW - 1} -3.5v7z` : "";
}
