// Numbers with their units, and names for people.

import { h } from "./dom.js";

const UNKNOWN = "–";
// What the API sends, and the page shows, in place of a value that the caller may not see.
export const WITHHELD = "withheld";
export const withheldNote = (what) => h("p", { class: "soft" }, `${what} withheld from your role, to keep households private.`);

function scaled(value, unit, signed) {
  if (value === WITHHELD) return WITHHELD;
  if (value == null) return UNKNOWN;
  const size = Math.abs(value);
  const [divisor, prefix, digits] = size >= 1e6 ? [1e6, "M", 2] : size >= 1e3 ? [1e3, "k", size >= 1e5 ? 0 : 1] : [1, "", 0];
  const sign = size < 0.5 ? "" : value < 0 ? "−" : signed ? "+" : "";
  return `${sign}${(size / divisor).toFixed(digits)}\u00a0${prefix}${unit}`;
}

export const power = (watts) => scaled(watts, "W", true);
export const rating = (watts) => scaled(watts, "W", false);
export const energy = (wattHours) => scaled(wattHours, "Wh", false);
export const percent = (fraction) => (fraction === WITHHELD ? WITHHELD : fraction == null ? UNKNOWN : `${Math.round(100 * fraction)}%`);
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const direction = (watts) => (Math.abs(watts) < 1 ? "still" : watts > 0 ? "charging" : "discharging");

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)}\u00a0min` : `${Math.round(seconds / 3600)}\u00a0h`;
}

export const money = (cents, currency) =>
  `${(cents / 100).toLocaleString("en", { minimumFractionDigits: 2 }).replace("-", "−")}\u00a0${currency}`.trim();

// What the units that no report accounts for may still be giving.
export const unconfirmedPower = (watts) => (watts == null ? "an unknown power" : power(watts));

export const STATES = {
  active: "Active",
  with_owner: "With its owner",
  opted_out: "Opted out",
  monitor: "Monitor only",
  out_of_service: "Out of service",
  offline: "Offline",
  power_cut: "Power cut",
  fault: "Fault",
  not_following: "Not following",
};
export const TROUBLE = ["offline", "power_cut", "fault", "not_following"];
export const state = (name) => h("span", { class: TROUBLE.includes(name) && "attention" }, STATES[name]);
