// The owner's settings. A field follows the Pi until the owner edits it, and only an edited field is sent.

import { t, when } from "./language.js";
import { $, ask, element, onSubmit } from "./page.js";

const form = $("#settings");
const edited = new Set();
let shown;
let shownHours;

export function showSettings(status) {
  shown = status.settings;
  const { reserve, export: limit } = form.elements;
  reserve.max = 100 * shown.max_soc;
  if (!edited.has("reserve")) reserve.value = Number((100 * shown.reserve_soc).toFixed(2));
  if (!edited.has("export")) limit.value = shown.max_export_kw ?? "";
  if (!edited.has("quiet") && shownHours !== shown.quiet_hours.join()) {
    shownHours = shown.quiet_hours.join();
    $("#quiet-hours").replaceChildren(...shown.quiet_hours.map(hoursRow));
  }
  $("#opt button").textContent = t(shown.opt_out ? "opt.in" : "opt.out");
  showClock(status.time);
}

// Quiet hours go by the Pi's clock, whose time zone an installer may have forgotten to set.
function showClock(time) {
  const onThePi = new Date(time.slice(0, 19));
  $("#other-clock").hidden = Math.abs(onThePi - Date.now()) < 10 * 60_000;
  $("#other-clock").textContent = t("settings.other_clock", { time: when(onThePi) });
}

function hoursRow(hours) {
  const worded = (tag, key, properties) => {
    const made = element(tag, properties, t(key));
    made.dataset.t = key;
    return made;
  };
  const time = (key, value) => element("label", {}, worded("span", key), element("input", { type: "time", name: "quiet", required: true, value }));
  const [start, end] = hours.split("-");
  const onclick = () => {
    edited.add("quiet");
    row.remove();
  };
  const remove = worded("button", "settings.remove", { type: "button", onclick });
  const row = element("div", { className: "row" }, time("settings.from", start), time("settings.to", end), remove);
  return row;
}

$("#add-quiet").onclick = () => {
  edited.add("quiet");
  $("#quiet-hours").append(hoursRow("22:00-06:00"));
};
form.addEventListener("input", (event) => {
  edited.add(event.target.name);
  form.querySelector(".outcome").replaceChildren();
});

onSubmit(form, async ({ reserve, export: limit }) => {
  const changes = {};
  if (edited.has("reserve")) changes.reserve_soc = reserve.value / 100;
  if (edited.has("export")) changes.max_export_kw = limit.value === "" ? null : Number(limit.value);
  if (edited.has("quiet")) {
    const rows = [...$("#quiet-hours").children];
    changes.quiet_hours = rows.map((row) => [...row.querySelectorAll("input")].map((input) => input.value).join("-"));
  }
  await ask("choose", changes);
  edited.clear();
  shownHours = undefined;
  return t("settings.saved");
});
onSubmit($("#opt"), async () => void (await ask("choose", { opt_out: !shown.opt_out })));
