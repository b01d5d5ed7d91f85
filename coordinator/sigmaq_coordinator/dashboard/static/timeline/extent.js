// Which stretch of time the timelines show.

const STEPS = [
  1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200,
];
const DAY = 86_400;
const LEAST_SECONDS = 5;
const PAUSE_SECONDS = 120; // An idle gap shorter than this does not end a period of work.
const TASKS_A_MACHINE = 25; // With more tasks than this, boxes would be too thin to read.
const LEAST_TASKS = 200;

/** The least round interval that is at least `seconds`. */
export function roundStep(seconds) {
  return STEPS.find((step) => step >= seconds) ?? DAY * Math.ceil(seconds / DAY);
}

/** A time range that covers `seconds` of the past, and half as much of the future. */
export function fixedExtent({ now }, seconds) {
  return { from: now - seconds, to: now + seconds / 2 };
}

/** A time range that covers the latest period of work, and the plan that continues it. */
export function fittedExtent({ now, spans, truncated }, machines) {
  const most = Math.max(LEAST_TASKS, TASKS_A_MACHINE * machines);
  const ago = (span) => [now - (span.end ?? now), now - span.start];
  const ahead = (span) => [Math.max(0, span.start - now), (span.expected_end ?? span.end) - now];
  const ran = spans.filter((span) => span.state !== "planned");
  const coming = spans.filter((span) => (span.expected_end ?? span.end) > now);
  const past = spell(ran.map(ago), most, truncated);
  const future = spell(coming.map(ahead), most, false);
  if (past && !future && past.near > Math.max(PAUSE_SECONDS / 4, past.far - past.near)) {
    const margin = Math.max(LEAST_SECONDS / 2, (past.far - past.near) / 30);
    return { from: now - past.far - margin, to: now - past.near + margin };
  }
  // Work that ended long ago would squeeze what is coming.
  const stale = !past || (future && past.near > Math.max(PAUSE_SECONDS, future.far));
  const back = Math.max(LEAST_SECONDS, stale ? 0 : past.far);
  // One very long task may run off the edge.
  const forward = future ? Math.min(future.far, Math.max(back, 1.5 * future.bulk)) : 0;
  // Whole steps keep the scale still from one refresh to the next.
  const step = roundStep((back + forward) / 16);
  const rounded = (seconds) => step * Math.max(1, Math.ceil(seconds / step));
  return { from: now - rounded(back), to: now + rounded(forward) };
}

/**
 * Finds the period of work nearest to now, from tasks' `[near, far]` distances in seconds. The
 * period ends at a long pause or after `most` tasks. About 90% of its tasks lie within `bulk`.
 */
function spell(distances, most, truncated) {
  if (!distances.length) return null;
  distances.sort((a, b) => a[0] - b[0]);
  const near = distances[0][0];
  let far = near;
  let count = 0;
  for (const [start, end] of distances.slice(0, most)) {
    if (start - far > Math.max(PAUSE_SECONDS, far - near)) break;
    far = Math.max(far, end);
    count += 1;
  }
  const last = distances[count - 1][0];
  const cut = count === most || (truncated && count === distances.length);
  const ends = distances
    .slice(0, count)
    .map(([, end]) => end)
    .sort((a, b) => a - b);
  const bulk = ends[Math.floor(0.9 * (count - 1))];
  return { near, far: cut ? Math.min(far, Math.max(last, bulk)) : far, bulk };
}
