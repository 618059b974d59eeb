// The page's words, numbers and times. A string that a translation lacks is shown in English.

const load = async (name) => (await fetch(`${name}.json`)).json();
const english = await load("en");
let strings = english;

export const languages = await load("languages");

export async function useLanguage(code) {
  strings = { ...english, ...(await load(code)) };
  document.documentElement.lang = code;
  document.documentElement.dir = strings.direction;
  document.title = strings.title;
  for (const element of document.querySelectorAll("[data-t]")) element.textContent = t(element.dataset.t);
}

export function preferredLanguage() {
  const wanted = [localStorage.getItem("language"), ...navigator.languages.map((name) => name.split("-")[0])];
  return wanted.find((code) => code in languages) ?? "en";
}

export const has = (key) => key in strings;

// Each value is isolated, so that a name in one script keeps its place in a sentence of another.
export const t = (key, values = {}) => strings[key].replace(/\{(\w+)\}/g, (_, name) => `\u2068${values[name]}\u2069`);

export const number = (value, digits = 0) => value.toLocaleString(strings.locale, { maximumFractionDigits: digits });

export const percent = (fraction) => (fraction == null ? t("unknown") : `${number(100 * fraction)}%`);

export function power(watts) {
  if (watts == null) return t("unknown");
  const size = Math.abs(watts);
  return size < 995 ? t("unit.w", { value: number(size) }) : t("unit.kw", { value: number(size / 1000, 1) });
}

export function money(cents, currency) {
  if (cents == null) return t("unknown");
  const amount = (cents / 100).toLocaleString(strings.locale, { minimumFractionDigits: 2 });
  return `\u2066${amount} ${currency}\u2069`;
}

const DAY = { weekday: "short", day: "numeric", month: "short" };
const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };

export function when(moment) {
  const date = new Date(moment);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return date.toLocaleString(strings.locale, { ...DAY, ...CLOCK, year });
}

export function span(start, end) {
  const sameDay = new Date(start).toDateString() === new Date(end).toDateString();
  return t("span", { start: when(start), end: sameDay ? new Date(end).toLocaleTimeString(strings.locale, CLOCK) : when(end) });
}
