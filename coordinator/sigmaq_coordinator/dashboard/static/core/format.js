// Amounts and times as people read them. Times are Unix seconds, shown in the browser's zone.

export const NONE = "–";

const UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
  ["s", 1],
];
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const small = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const dates = (options) => new Intl.DateTimeFormat("en-GB", options);
const second = dates({ timeStyle: "medium" });
const minute = dates({ timeStyle: "short" });
const day = dates({ day: "numeric", month: "short" });
const year = dates({ dateStyle: "medium" });

export const unix = (iso) => Date.parse(iso) / 1000;
export const counted = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capitalised(text).replace(/[^.]$/, "$&.");
export const percent = (share) => `${(100 * share).toFixed(Math.abs(share) < 0.9995 ? 1 : 0)}%`;
export const sum = (items, amount) => items.reduce((total, item) => total + amount(item), 0);

export function figure(value) {
  if (value === null || value === undefined) return NONE;
  return (Math.abs(value) < 100 ? small : whole).format(value);
}

/** The two largest units: `250ms`, `4.2s`, `1h 30m`. */
export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(Math.max(0, seconds) * 1000)}ms`;
  if (seconds < 9.95) return `${seconds.toFixed(1)}s`;
  const total = Math.round(seconds);
  const first = UNITS.findIndex(([, size]) => total >= size);
  const [[unit, size], [nextUnit, nextSize] = ["", Infinity]] = UNITS.slice(first);
  const rest = Math.floor((total % size) / nextSize);
  return `${figure(Math.floor(total / size))}${unit}${rest ? ` ${rest}${nextUnit}` : ""}`;
}

/** The time of day, with as much of the date as differs from `now`. */
export function clock(time, now) {
  const [date, today] = [new Date(time * 1000), new Date(now * 1000)];
  if (date.toDateString() === today.toDateString()) return second.format(date);
  if (date.getFullYear() !== today.getFullYear()) return year.format(date);
  return `${day.format(date)} ${minute.format(date)}`;
}

/** A label for an axis with a tick every `step` seconds. */
export function tick(time, step) {
  const date = new Date(time * 1000);
  const midnight = step >= 3600 && date.getHours() === 0;
  if (step >= 86_400 || midnight) return day.format(date);
  return (step < 60 ? second : minute).format(date);
}

export function forecast(iso, now) {
  if (!iso) return NONE;
  const left = unix(iso) - now;
  if (left < -1) return `overdue by ${duration(-left)}`;
  return left < 1 ? "about now" : `in ${duration(left)}`;
}

/** Steps of the golden angle keep the colours of jobs with nearby ids far apart. */
export function jobColour(id) {
  const lightness = [0.7, 0.78, 0.74][id % 3];
  return `oklch(${lightness} 0.105 ${((id * 137.508 + 115) % 360).toFixed(1)})`;
}
