import { get } from "../api.js";
import { facts, figure, h, panel, show, table } from "../dom.js";
import { WITHHELD, count, duration, energy, withheldNote } from "../format.js";
import { earningsFacts } from "../preview.js";
import { when } from "../time.js";

const EVERY_MS = 5000;
const REPORT_TIMEOUT_MS = 30000;
const UNIT_COLUMNS = [
  { title: "Unit", cell: ({ unit }) => h("a", { href: `#/unit/${unit}` }, unit) },
  { title: "Charged", kind: "number", cell: (row) => energy(row.charged_wh) },
  { title: "Discharged", kind: "number", cell: (row) => energy(row.discharged_wh) },
];

const flow = (wattHours) => (wattHours === WITHHELD ? "too few homes" : wattHours == null ? "it has had no target" : wattHours < 0 ? "net discharge" : "net charge");

export default function report(_parameters, id) {
  const [head, figures] = [h("div", { class: "stack" }), h("div", { class: "figures" })];
  const [earned, units] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const path = `programs/${encodeURIComponent(id)}`;
  let dueAt = 0;

  async function update() {
    if (Date.now() < dueAt) return;
    const [program, found] = await Promise.all([get(path), get(`${path}/report`, {}, REPORT_TIMEOUT_MS)]);
    dueAt = Date.now() + EVERY_MS;
    const times = found.first ? ` It ran for ${duration(3600 * found.hours)}, between ${when(found.first)} and ${when(found.last)}.` : "";
    show(head, h("h1", {}, `${program.id}. ${program.name}`), h("p", {}, `${program.summary}.${times}${program.ended_at ? "" : " It is not over yet."}`));
    show(
      figures,
      figure("Asked", energy(found.asked_wh), flow(found.asked_wh)),
      figure("Delivered", energy(found.delivered_wh), flow(found.delivered_wh)),
      figure("Missed", energy(found.missed_wh), "in either direction"),
      figure("Score", found.score?.toFixed(3) ?? "–", program.regulates ? "out of 1, pjm-2025" : "not regulating"),
    );
    show(earned, found.earnings === WITHHELD ? withheldNote("The earnings of so few homes are") : facts(earningsFacts(found.earnings, program.regulates)), h("p", { class: "soft" }, "This is an estimate, without the recharge afterwards. A settlement has the amounts that are paid."));
    if (found.units === WITHHELD) return show(units, h("p", {}, `${count(found.units_total, "unit")} took part.`), withheldNote("Each unit's energy is"));
    show(
      units,
      table(UNIT_COLUMNS, found.units, "No metered interval has arrived for this time yet."),
      found.units_total > 0 && h("p", { class: "soft" }, `${count(found.units_total, "unit")} took part${found.units_total > found.units.length ? `, and these are the busiest ${found.units.length}` : ""}. Each figure is for whole metered intervals.`),
    );
  }

  return { update, parts: [head, figures, panel("What it earned", "", earned), panel("Who took part", "", units)] };
}
