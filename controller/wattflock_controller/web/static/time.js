// Times, in the fleet's own zone whatever the browser's is.

const UNKNOWN = "–";
const HOUR_MS = 3600000;
let zone = "UTC";
let offsetOf = () => 0;

export const fleetZone = () => zone;

// `name` is a zone such as Asia/Karachi, or a fixed offset such as UTC+05:00.
export function setFleetZone(name) {
  if (name === zone) return;
  zone = name;
  const fixed = name.match(/^(?:UTC|GMT|Z)?\s*(?:([+-])(\d\d?):?(\d\d)?)?$/i);
  if (fixed) {
    const offsetMs = (fixed[1] === "-" ? -1 : 1) * (HOUR_MS * (fixed[2] ?? 0) + 60000 * (fixed[3] ?? 0));
    offsetOf = () => offsetMs;
    return;
  }
  // Swedish writes a time as ISO 8601 does.
  const local = new Intl.DateTimeFormat("sv-SE", { timeZone: name, dateStyle: "short", timeStyle: "medium" });
  offsetOf = (ms) => Date.parse(`${local.format(ms).replace(" ", "T")}Z`) - 1000 * Math.floor(ms / 1000);
}

// A date whose UTC fields show the fleet's clock.
export function onFleetClock(time) {
  const ms = new Date(time).getTime();
  return new Date(ms + offsetOf(ms));
}

const written = (time, options) => onFleetClock(time).toLocaleDateString("en-GB", { timeZone: "UTC", ...options });

export const clock = (time) => onFleetClock(time).toISOString().slice(11, 19);
export const day = (time) => written(time, { day: "numeric", month: "short", year: "numeric" });
export const shortDay = (time) => written(time, { day: "numeric", month: "short" });
export const weekday = (time) => written(time, { weekday: "short", day: "numeric", month: "short" });

// The end of a period is the first moment after it, so the period's last day is that of the moment before.
export const period = (start, end) => [...new Set([day(start), day(new Date(end).getTime() - 1)])].join(" to ");

export function when(time) {
  if (time == null) return UNKNOWN;
  const now = Date.now();
  if (day(time) === day(now)) return clock(time);
  const thisYear = onFleetClock(time).getUTCFullYear() === onFleetClock(now).getUTCFullYear();
  return `${thisYear ? shortDay(time) : day(time)} ${clock(time)}`;
}

// To and from the value of an input of the type datetime-local.
export const toInput = (time) => onFleetClock(time).toISOString().slice(0, 16);

// A time that the clock repeats is the first of the two, and one that it skips comes an hour later.
export function fromInput(text) {
  const onClockMs = Date.parse(`${text}Z`);
  const moments = [-24, 24].map((hours) => onClockMs - offsetOf(onClockMs + hours * HOUR_MS));
  return new Date(moments.find((ms) => ms + offsetOf(ms) === onClockMs) ?? moments[0]);
}
