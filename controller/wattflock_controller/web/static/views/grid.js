import { act, call, get, mayAct, seesHouseholds } from "../api.js";
import { action, choice, field, figure, h, panel, show, table } from "../dom.js";
import { WITHHELD, count, percent, power, rating } from "../format.js";
import { loadSheddingPanels } from "../load_shedding.js";
import { fromInput, when } from "../time.js";

const hours = (backup) => (backup === WITHHELD ? WITHHELD : backup == null ? "–" : backup >= 24 ? "24+\u00a0h" : `${backup.toFixed(1)}\u00a0h`);

const NODE_COLUMNS = [
  { title: "Name", cell: (node) => h(node.depth === 1 ? "strong" : "span", {}, "\u2003".repeat(node.depth - 1), node.name) },
  { title: "Loading", cell: loading },
  { title: "Flow", kind: "number wide-only", cell: (node) => `${rating(node.flow_w)} of ${rating(node.rating_w)}` },
  { title: "Batteries", kind: "number wide-only", cell: (node) => (node.flow_w === WITHHELD ? WITHHELD : power(node.flow_w - node.load_w)) },
  { title: "Units", kind: "number wide-only", cell: (node) => `${node.units}${node.taken_for_grid > 0 ? `, ${node.taken_for_grid} taken` : ""}` },
  { title: "Least backup", kind: "number", cell: (node) => hours(node.least_backup_h) },
  { title: "Mean", kind: "number wide-only", cell: (node) => hours(node.mean_backup_h) },
];

const OUTAGE_COLUMNS = [
  { title: "Outage", cell: ([, outage]) => h("strong", {}, outage.name) },
  { title: "Units", cell: ([, outage]) => `${outage.group ?? "the whole fleet"}, to ${percent(outage.soc)}` },
  { title: "Time", kind: "whole", cell: ([, outage]) => `${when(outage.start)} to ${when(outage.end)}` },
  { title: "", kind: "number", cell: ([number, { name }]) => action("Cancel", number, () => confirm(`Cancel “${name}”?`) && act("DELETE", `outages/${number}`), { "aria-label": `Cancel ${name}` }) },
];

function loading({ flow_w: flow, rating_w: most, units_silent: silent }) {
  if (flow === WITHHELD) return WITHHELD;
  const share = Math.abs(flow) / most;
  return [h("progress", { value: share.toFixed(3), "aria-hidden": "true" }), " ", h("span", { class: share > 1 && "attention" }, percent(share), flow < 0 ? " export" : ""), silent > 0 && h("span", { class: "attention" }, ` in doubt: ${silent} silent`)];
}

export default function grid() {
  const [figures, nodes, outages] = [h("div", { class: "figures" }), h("div", { class: "stack" }), h("div")];
  const problem = h("p", { class: "problem whole", role: "alert" });
  const above = choice({ disabled: !seesHouseholds() }, [["0", "All"], ["0.8", "Over 80%"], ["1", "Overloaded"]]);
  const shedding = loadSheddingPanels();
  const form = h(
    "form",
    { class: "row", onsubmit: submit },
    field("Name", h("input", { name: "name", maxlength: 64, required: true })),
    field("Group (empty for all)", h("input", { name: "group" })),
    field("Start", h("input", { name: "start", type: "datetime-local", required: true })),
    field("Length (hours)", h("input", { name: "hours", type: "number", step: "any", min: 0.1, max: 744, value: 2, required: true })),
    h("button", { class: "primary", disabled: !mayAct() }, "Add outage"),
    problem,
  );

  async function submit(event) {
    event.preventDefault();
    const { name, group, start, hours } = Object.fromEntries(new FormData(form));
    try {
      await call("POST", "outages", { name, group: group || null, start: fromInput(start), end: new Date(fromInput(start).getTime() + 3600000 * hours) });
      problem.textContent = "";
      form.reset();
      dispatchEvent(new CustomEvent("acted"));
    } catch (error) {
      problem.textContent = `${error.status === 0 ? "" : "Not added. "}${error.message}.`;
    }
  }

  async function update() {
    const { fleet, unplaced, total, nodes: rows } = await get("grid", { above: above.value });
    show(figures, [
      figure("Least backup", hours(fleet.least_backup_h), fleet.units_silent ? `without ${count(fleet.units_silent, "silent unit")}` : "at the forecast load"),
      figure("Mean backup", hours(fleet.mean_backup_h), "of homes that report load"),
      figure("Under reserve", String(fleet.short_of_reserve), "as we have raised it"),
      figure("Taken", String(fleet.taken_for_grid), "for a rating or a reserve"),
    ]);
    const notes = [total > rows.length && `The first ${rows.length} of ${total}.`, total > 0 && unplaced > 0 && `${count(unplaced, "unit")} under no transformer.`];
    const empty = above.value === "0" ? "The config has no topology, so no rating is held." : "None is.";
    show(nodes, table(NODE_COLUMNS, rows, empty), h("p", { class: "soft" }, notes.filter(Boolean).join(" ")));
    show(outages, table(OUTAGE_COLUMNS, Object.entries(await get("outages")), "None has been entered. Add one, and the units will be full beforehand.", "cards"));
    await shedding.update();
  }

  return {
    update,
    parts: [figures, shedding.coming, panel("Storms and single outages", "", outages, form), panel("Feeders and transformers", "", h("div", { class: "row" }, field("Show", above)), nodes), ...shedding.parts],
  };
}
