// Where a cluster's tasks go on its canvas: one lane a machine, time from left to right.

const GUTTER = 30;
const AXIS = 22;
const TALLEST_LANE = 24;

export function layOut({ machines, spans, now, from, to, tallest }, width) {
  const shown = spans.filter((span) => span.start < to && lastMoment(span, now) > from);
  const numbers = [...new Set([...machines, ...shown.map((span) => span.machine)])];
  numbers.sort((a, b) => a - b);
  const lanes = new Map(numbers.map((number, index) => [number, index]));
  const fitting = Math.min(TALLEST_LANE, tallest / Math.max(1, numbers.length));
  const lane = fitting >= 3 ? Math.floor(fitting) : fitting;
  const bottom = Math.ceil(lane * Math.max(1, numbers.length));
  const x = (time) => GUTTER + ((width - GUTTER) * (time - from)) / (to - from);
  const within = (time) => x(Math.min(to, Math.max(from, time)));
  const boxes = shown.map((span) => {
    const planned = span.state === "planned";
    const left = within(planned ? Math.max(now, span.start) : span.start);
    const right = Math.max(left + 1, within(lastMoment(span, now)));
    const reached = planned ? left : span.end === null ? within(now) : right;
    const row = lanes.get(span.machine);
    return { span, row, top: row * lane, left, reached, right };
  });
  boxes.sort((a, b) => a.row - b.row || a.left - b.left);
  trimForecasts(boxes);
  return { boxes, numbers, lane, x, left: GUTTER, width, bottom, height: bottom + AXIS };
}

const lastMoment = (span, now) => span.end ?? Math.max(now, span.expected_end ?? now);

/** The plan corrects stated durations, so it may need a machine before its task's stated end. */
function trimForecasts(boxes) {
  boxes.forEach((box, index) => {
    const next = boxes[index + 1];
    if (next?.row !== box.row) return;
    box.right = Math.max(box.reached, box.left + 1, Math.min(box.right, next.left));
  });
}

/** The box nearest to a point, if any is within two pixels: boxes can be thinner than one. */
export function boxAt({ boxes, lane }, x, y) {
  let [nearest, least] = [null, 2];
  for (const box of boxes) {
    const distance = Math.max(box.left - x, x - box.right, box.top - y, y - box.top - lane);
    if (distance < least) [nearest, least] = [box, distance];
  }
  return nearest;
}

/** The box that an arrow key leads to. */
export function boxBeside({ boxes }, box, key) {
  if (!box) return boxes.find(({ span }) => span.end === null) ?? boxes[0];
  const direction = key === "ArrowLeft" || key === "ArrowUp" ? -1 : 1;
  if (key === "ArrowLeft" || key === "ArrowRight") {
    const next = boxes[boxes.indexOf(box) + direction];
    return next?.row === box.row ? next : box;
  }
  const beyond = boxes.filter(({ row }) => Math.sign(row - box.row) === direction);
  const row = beyond.at(direction > 0 ? 0 : -1)?.row;
  const distance = (other) => Math.abs(other.left + other.right - box.left - box.right);
  const inRow = beyond.filter((other) => other.row === row);
  return inRow.sort((a, b) => distance(a) - distance(b))[0] ?? box;
}
