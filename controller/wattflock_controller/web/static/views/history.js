import { get, query, seesHouseholds } from "../api.js";
import { chart } from "../chart.js";
import { choice, field, h, panel, show, table } from "../dom.js";
import { WITHHELD, duration, energy, power } from "../format.js";
import { fromInput, when } from "../time.js";

const SPANS = [[1, "1 hour"], [8, "8 hours"], [24, "1 day"], [168, "7 days"], [744, "31 days"]];
const EXPORTS = { history: "Fleet history", energy: "Metered energy", demand: "Site demand", alarms: "Alarms", audit: "Audit log" };
const AUDIT_COLUMNS = [
  { title: "When", kind: "tight", cell: (entry) => when(entry.time) },
  { title: "Who", cell: (entry) => h("strong", {}, entry.actor) },
  { title: "Did what", cell: (entry) => entry.action },
  { title: "Detail", cell: (entry) => entry.detail },
];

function exportLink(name, label, range) {
  if (name !== "history" && !seesHouseholds()) return h("span", { class: "soft" }, `${label}: ${WITHHELD}`);
  return h("a", { class: "button", href: `api/v1/exports/${name}.csv?${query(range)}` }, label);
}

export default function history() {
  const [links, audit, step] = [h("div", { class: "row" }), h("div"), h("p", { class: "soft" })];
  const powers = chart("Power", [["Target", "wanted"], ["Delivered", "main"], ["Base point", "faint"]], power, { height: 260 });
  const change = chart("Change at the grid", [["Change", "main"]], power, { height: 180 });
  const stored = chart("Stored energy", [["Stored", "main"]], energy, { height: 180, span: [0, 1000] });
  const online = chart("Units online", [["Online", "main"], ["Not confirmed", "wanted"]], (units) => (units == null ? "–" : `${Math.round(units)} units`), { height: 180, span: [0, 5] });
  const score = chart("Regulation score", [["Score", "main"]], (value) => value?.toFixed(2) ?? "–", { height: 180, span: [0.75, 1] });
  const form = h(
    "form",
    { class: "row", onchange: () => (dueAt = 0), onsubmit: (event) => event.preventDefault() },
    field("Span", choice({ name: "hours" }, SPANS)),
    field("Ending (empty for now)", h("input", { name: "end", type: "datetime-local" })),
  );
  let dueAt = 0;

  async function update(status) {
    if (Date.now() >= dueAt) {
      const { hours, end: ending } = Object.fromEntries(new FormData(form));
      const end = ending ? fromInput(ending) : new Date(Date.parse(status.time) + 60000);
      const range = { start: new Date(end - 3600000 * hours).toISOString(), end: end.toISOString() };
      show(links, Object.entries(EXPORTS).map(([name, label]) => exportLink(name, label, range)));
      const past = await get("history", range, 30000);
      const gapS = Math.max(2.5 * past.step_s, past.time_s[0] < Date.now() / 1000 - 62 * 86400 ? 600 : 0); // thinned by then
      powers.draw([past.time_s, past.target_w, past.delivered_w.map((watts, row) => (past.units_online[row] ? watts : null)), past.base_w], gapS);
      change.draw([past.time_s, past.grid_change_w], gapS);
      stored.draw([past.time_s, past.stored_wh.map((wattHours, row) => (past.units_online[row] ? wattHours : null))], gapS);
      online.draw([past.time_s, past.units_online, past.unconfirmed_units], gapS);
      score.draw([past.time_s, past.score], gapS);
      show(step, past.time_s.length ? `Averages over ${duration(past.step_s)}.` : "Nothing was recorded in this span.");
      const unchanged = form.elements.hours.value === hours && form.elements.end.value === ending;
      dueAt = unchanged ? Date.now() + 1000 * past.step_s : 0;
    }
    show(audit, table(AUDIT_COLUMNS, await get("audit", { limit: 30 }), "Nothing yet.", "cards"));
  }

  return {
    update,
    parts: [
      panel("Power", "", form, powers.element, step),
      panel("Change at the grid, with every recharge counted", "half", change.element),
      panel("Regulation score, of each step", "half", score.element),
      panel("Stored energy", "half", stored.element),
      panel("Units online", "half", online.element),
      panel("Export this span as CSV", "", links),
      panel("Audit log, latest 30", "", audit),
    ],
  };
}
