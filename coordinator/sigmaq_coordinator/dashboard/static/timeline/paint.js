// Draws a laid-out timeline.

import { jobColour, tick } from "../core/format.js";
import { roundStep } from "./extent.js";

const TICK_PIXELS = 84;
const LEAST_LABEL = { width: 60, height: 13 };
const INK_ON_COLOUR = "#10141c";
const PLANNED_ALPHA = 0.36;
const DIMMED_ALPHA = 0.4;
const CORNER = { least: 4, most: 7 }; // pixels of the mark on a movable task
const LEAST_HOST_PIXELS = 8;

export function paint(canvas, layout, data, { job, box }) {
  const pen = prepare(canvas, layout);
  const style = getComputedStyle(canvas);
  const theme = (name) => style.getPropertyValue(`--${name}`);
  const inks = { text: theme("text"), muted: theme("muted"), line: theme("line") };
  Object.assign(inks, { failed: theme("failed"), sunken: theme("sunken") });
  pen.font = `11px ${style.fontFamily}`;
  pen.textBaseline = "middle";
  paintAxes(pen, layout, data, inks);
  paintBorders(pen, layout, inks);
  for (const each of layout.boxes) {
    const alpha = job === null || each.span.job_id === job ? 1 : DIMMED_ALPHA;
    paintBox(pen, each, layout.lane, alpha, data.names[each.span.job_id], inks);
  }
  pen.globalAlpha = 1;
  paintNow(pen, layout, data, inks);
  pen.strokeStyle = inks.text;
  for (const { left, right, top, bottom } of layout.boxes.filter((b) => b.span === box?.span)) {
    pen.strokeRect(left, top + 0.5, right - left, Math.max(1, bottom - top - 2));
  }
}

function prepare(canvas, { width, height }) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  canvas.style.height = `${height}px`;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function paintAxes(pen, { numbers, lane, x, left, width, bottom }, data, inks) {
  const { from, to, now, completeFrom, completeTo } = data;
  pen.fillStyle = inks.sunken;
  const known = Math.max(left, x(completeFrom));
  pen.fillRect(known, 0, Math.max(0, Math.min(width, x(completeTo)) - known), bottom);
  const step = roundStep(((to - from) * TICK_PIXELS) / Math.max(1, width - left));
  const zone = new Date(now * 1000).getTimezoneOffset() * 60;
  pen.textAlign = "center";
  for (let time = Math.ceil((from - zone) / step) * step + zone; time < to; time += step) {
    pen.fillStyle = inks.line;
    pen.fillRect(Math.round(x(time)), 0, 1, bottom + 4);
    pen.fillStyle = inks.muted;
    const clear = x(time) < width - 26 && Math.abs(x(time) - x(now)) > 42;
    if (clear) pen.fillText(tick(time, step), x(time), bottom + 14);
  }
  pen.textAlign = "right";
  pen.fillStyle = inks.muted;
  const every =
    [1, 2, 5, 10, 20, 50, 100].find((n) => n * lane >= 14) ?? Math.ceil(0.2 / lane) * 100;
  for (let row = 0; row < numbers.length; row += every) {
    pen.fillText(numbers[row], left - 6, Math.max(6, (row + 0.5) * lane), left - 6);
  }
  pen.textAlign = "left";
}

/** Draws lines between workers, since a wide task needs all of its machines from one worker. */
function paintBorders(pen, { borders, left, width, bottom }, inks) {
  if (borders.length * LEAST_HOST_PIXELS > bottom) return;
  pen.fillStyle = inks.muted;
  for (const top of borders) pen.fillRect(left, Math.round(top) - 1, width - left, 1);
}

function paintBox(pen, { span, top, bottom, left, reached, right }, lane, alpha, name, inks) {
  const height = bottom - top - (lane >= 12 ? 2 : lane >= 4 ? 1 : 0);
  const end = right - (right - left >= 4 ? 1 : 0);
  const solidTo = Math.min(reached, end);
  pen.fillStyle = jobColour(span.job_id);
  pen.globalAlpha = alpha * PLANNED_ALPHA;
  pen.fillRect(solidTo, top, end - solidTo, height);
  pen.globalAlpha = alpha;
  pen.fillRect(left, top, solidTo - left, height);
  if (span.state === "failed" || span.state === "lost") {
    pen.fillStyle = inks.failed;
    pen.fillRect(Math.max(left, end - 4), top, Math.min(4, end - left), height);
  }
  if (span.movable) paintCorner(pen, left, top, Math.min(height, end - left));
  if (height < LEAST_LABEL.height || !name) return;
  // A label stays on one side of now, because the two sides need different inks.
  const onSolid = solidTo - left >= end - solidTo;
  const [start, room] = onSolid ? [left, solidTo - left] : [solidTo, end - solidTo];
  if (room < LEAST_LABEL.width) return;
  pen.fillStyle = onSolid ? INK_ON_COLOUR : inks.text;
  pen.fillText(shortened(pen, name, room - 9), start + 5, top + height / 2 + 0.5);
}

function paintCorner(pen, left, top, room) {
  if (room < CORNER.least) return;
  const side = Math.min(room, CORNER.most);
  pen.fillStyle = INK_ON_COLOUR;
  pen.beginPath();
  pen.moveTo(left, top);
  pen.lineTo(left + side, top);
  pen.lineTo(left, top + side);
  pen.fill();
}

function shortened(pen, text, room) {
  const { width } = pen.measureText(text);
  if (width <= room) return text;
  const letters = [...text];
  return `${letters.slice(0, Math.floor((letters.length * (room - 10)) / width)).join("")}…`;
}

function paintNow(pen, { x, width, bottom }, { now, to }, inks) {
  if (now > to) return;
  pen.fillStyle = inks.text;
  pen.fillRect(Math.round(x(now)), 0, 1, bottom + 4);
  pen.font = `600 ${pen.font}`;
  pen.textAlign = "center";
  pen.fillText("now", Math.min(x(now), width - 12), bottom + 14);
}
