import { act, call, get, mayAct } from "../api.js";
import { action, choice, field, h, panel, show, table } from "../dom.js";
import { rating, service, when } from "../format.js";

const STATUS = { running: "● Running", scheduled: "Scheduled", finished: "Finished", stopped: "Stopped" };
const INPUTS = { "service.up_w": "up", "service.down_w": "down", "service.power_w": "power", "service.steps": "steps", "service.signal": "signal", "service.prices": "prices", "service.capacity_w": "capacity", "service.site": "site", start: "start", end: "minutes", name: "name" };

const COLUMNS = [
  { title: "Program", cell: (program) => h("strong", {}, `${program.id}. ${program.name}`) },
  { title: "Status", kind: "tight", cell: (program) => STATUS[program.status] },
  { title: "Service", kind: "whole", cell: (program) => service(program.service) },
  { title: "Time", cell: (program) => `${when(program.start)} to ${when(program.end)}` },
  { title: "By", kind: "wide-only", cell: (program) => program.created_by },
  { title: "", kind: "number", cell: stopButton },
];

function stopButton({ id, name, status }) {
  const label = { running: "Stop", scheduled: "Cancel" }[status];
  const stop = () => confirm(`${label} “${name}”? It cannot be started again.`) && act("POST", `programs/${id}/stop`);
  return label && action(label, `${id}:${status}`, stop, { "aria-label": `${label} ${name}` });
}

export default function programs() {
  const [list, offer, problem] = [h("div"), h("p", { class: "soft" }), h("p", { class: "problem whole", role: "alert" })];
  const number = (name, attributes) => h("input", { name, type: "number", step: "any", required: true, ...attributes });
  const only = (kind, ...fields) => h("fieldset", { name: kind }, fields);
  const form = h(
    "form",
    { class: "row", onsubmit: submit, onchange: showKind },
    field("Name", h("input", { name: "name", maxlength: 64, required: true })),
    field("Service", choice({ name: "kind" }, [["fixed", "Fixed target"], ["regulation", "Regulation"], ["schedule", "Schedule"], ["arbitrage", "Arbitrage"], ["peak", "Peak shaving"], ["feeder", "Arbitrage by transformer"]])),
    only("fixed", field("Power (kW, + charges)", number("power"))),
    only("regulation", field("Up (kW)", number("up", { min: 0 })), field("Down (kW)", number("down", { min: 0 })), field("Signal", h("select", { name: "signal" }))),
    only("schedule", field("Steps, one a line: minutes from the start, and kW", h("textarea", { name: "steps", rows: 4, required: true, placeholder: "0 -100\n15 50" }))),
    only(
      "arbitrage",
      field("Prices (upload them under Money)", h("select", { name: "prices", required: true })),
      field("Wear cost (per MWh)", number("wear", { min: 0, value: 0 })),
      field("End SOC (%, or empty)", number("endSoc", { min: 0, max: 100, required: false })),
    ),
    only(
      "peak",
      field("Threshold (kW)", number("threshold", { min: 0 })),
      field("Meter (empty for the agents' sum)", h("input", { name: "site" })),
      field("Demand window", choice({ name: "window" }, [["900", "15 minutes"], ["1800", "30 minutes"]])),
      field("Billing starts on day", number("billingDay", { min: 1, max: 28, step: 1, value: 1 })),
      field("Regulation (kW, each way)", number("capacity", { min: 0, value: 0 })),
      field("Signal", h("select", { name: "peakSignal" })),
    ),
    only("feeder", field("Prices (upload them under Money)", h("select", { name: "feederPrices", required: true })), field("Least profit (per MWh)", number("profit", { min: 0, value: 0 }))),
    field("Start (empty for now)", h("input", { name: "start", type: "datetime-local" })),
    field("Length (minutes)", number("minutes", { value: 30, min: 0.1, max: 527040 })),
    h("button", { class: "primary", disabled: !mayAct() }, "Add program"),
    problem,
  );
  let clockAheadMs = 0; // the controller's, of this browser's

  function showKind() {
    for (const group of form.querySelectorAll("fieldset")) group.hidden = group.disabled = group.name !== form.elements.kind.value;
  }

  async function submit(event) {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(form));
    const start = values.start ? new Date(values.start) : null;
    try {
      await call("POST", "programs", {
        name: values.name,
        service: serviceOf(values),
        start: start ?? undefined,
        end: new Date((start?.getTime() ?? Date.now() + clockAheadMs) + 60000 * values.minutes),
      });
      problem.textContent = "";
      form.reset();
      showKind();
      dispatchEvent(new CustomEvent("acted"));
    } catch (error) {
      problem.textContent = `${error.status === 0 ? "" : "Not added. "}${error.message}.`;
      form.elements[INPUTS[Object.keys(INPUTS).find((name) => error.field?.startsWith(name))]]?.focus();
    }
  }

  async function update(status) {
    clockAheadMs = Date.parse(status.time) + 1000 * status.age_s - Date.now();
    show(offer, `The fleet offers ${rating(status.up_w)} of discharge and ${rating(status.down_w)} of charge now. Only continuous units can regulate.`);
    for (const select of [form.elements.signal, form.elements.peakSignal]) show(select, status.signals.map((name) => h("option", { value: name }, name)));
    for (const select of [form.elements.prices, form.elements.feederPrices]) show(select, status.prices.map((name) => h("option", { value: name }, name)));
    show(list, table(COLUMNS, await get("programs"), "There is no program yet, so every unit is with its owner.", "cards"));
  }

  showKind();
  return { update, parts: [panel("Programs", "", list), panel("New program", "", offer, form)] };
}

function serviceOf({ kind, power, up, down, signal, steps, prices, wear, endSoc, threshold, site, window, billingDay, capacity, peakSignal, feederPrices, profit }) {
  if (kind === "feeder") return { kind, prices: feederPrices, min_profit_per_mwh: Number(profit) };
  if (kind === "peak") {
    const billing = { window_s: Number(window), billing_day: Number(billingDay), timezone: Intl.DateTimeFormat().resolvedOptions().timeZone };
    return { kind, threshold_w: 1000 * threshold, site: site || null, capacity_w: 1000 * capacity, signal: peakSignal, ...billing };
  }
  if (kind === "arbitrage") return { kind, prices, wear_cost_per_mwh: Number(wear), end_soc: endSoc ? endSoc / 100 : null };
  if (kind === "fixed") return { kind, power_w: 1000 * power };
  if (kind === "regulation") return { kind, up_w: 1000 * up, down_w: 1000 * down, signal };
  const lines = steps.replaceAll("−", "-").split("\n");
  return { kind, steps: lines.flatMap((line, index) => (line.trim() ? [stepOf(line, index + 1)] : [])) };
}

function stepOf(line, number) {
  const numbers = line.trim().split(/\s*[\s,;]\s*/).map((text) => (text ? Number(text) : NaN));
  if (numbers.length !== 2 || !numbers.every(Number.isFinite)) {
    throw Object.assign(new Error(`Line ${number} should be two numbers, as in: 15 -2.5`), { field: "service.steps" });
  }
  return { after_s: 60 * numbers[0], power_w: 1000 * numbers[1] };
}
