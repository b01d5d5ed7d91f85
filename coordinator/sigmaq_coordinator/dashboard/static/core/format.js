// Amounts and times as people read them. Times are Unix seconds, shown in the browser's zone.

export const NONE = "–";

const UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
  ["s", 1],
];
const MEMORY_UNITS = [
  ["T", 2 ** 20],
  ["G", 2 ** 10],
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
export const onMachines = (all) => `machine${all.length === 1 ? "" : "s"} ${ranges(all)}`;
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

/** MiB, as a workload would state them: `512M`, `1.5G`. */
export function memory(mebibytes) {
  const [unit, size] = MEMORY_UNITS.find(([, each]) => mebibytes >= each) ?? ["M", 1];
  return `${figure(mebibytes / size)}${unit}`;
}

export const isWide = (task) => task.cpus > 1 || task.memory > 0 || task.gpus > 0;

/** What a task holds: `4 CPUs, 8G, 1 GPU`. */
export function shape({ cpus, memory: booked, gpus }) {
  const parts = [counted(cpus, "CPU"), booked && memory(booked), gpus && counted(gpus, "GPU")];
  return parts.filter(Boolean).join(", ");
}

/** The `[first, last]` of each run of consecutive numbers. */
export function runsOf(numbers) {
  const runs = [];
  for (const number of numbers.toSorted((a, b) => a - b)) {
    if (runs.at(-1)?.[1] === number - 1) runs.at(-1)[1] = number;
    else runs.push([number, number]);
  }
  return runs;
}

/** Numbers as `0–3, 8`. */
export function ranges(numbers) {
  const spelt = ([first, last]) => (first === last ? first : `${first}–${last}`);
  return runsOf(numbers).map(spelt).join(", ");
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
