// What a program would do, as the controller estimates it.

import { chart } from "./chart.js";
import { facts, h, panel, show } from "./dom.js";
import { count, energy, money, percent, power, rating } from "./format.js";

// Rows for `facts`. An amount whose prices are missing is not 0.
export function earningsFacts(earnings, regulates) {
  const amount = (value, currency, prices) => {
    if (value != null) return `${money(Math.round(100 * value), currency ?? "")}, at “${prices}”`;
    return prices ? `unknown, even with “${prices}”` : "unknown, since no such prices are uploaded";
  };
  const forEnergy = ["From energy, before the owners are repaid", amount(earnings.energy, earnings.energy_currency, earnings.energy_prices)];
  const forCapacity = ["From the capacity for regulation", amount(earnings.regulation, earnings.regulation_currency, earnings.regulation_prices)];
  return regulates ? [forEnergy, forCapacity] : [forEnergy];
}

export function previewPanel() {
  const notes = h("div", { class: "stack" });
  const small = { height: 170 };
  const powers = chart("What is planned, against what is possible", [["Planned", "wanted"], ["Possible", "main"]], power, small);
  const socs = chart("Planned state of charge", [["SOC", "main"]], percent, { ...small, span: [0, 1] });
  const prices = chart("Prices", [["Price per MWh", "main"]], (price) => price?.toFixed(0) ?? "–", { ...small, span: [0, 1] });
  const element = panel("Preview", "", notes, h("div", { class: "side-by-side" }, powers.element, socs.element, prices.element));
  element.hidden = true;

  function showPreview(found) {
    const unknown = found.time_s.map(() => null);
    const short = found.planned_w?.some((watts, row) => Math.abs(watts - found.power_w[row]) > 1 + 0.01 * Math.abs(watts));
    const spread = found.rebound_w ? `, or ${rating(found.rebound_w)} during recovery` : "";
    const rebound = found.rebound_wh == null ? "unknown" : `${energy(found.rebound_wh)}${spread}`;
    const rivals = (label, names) => (names.length ? [[label, names.join(", ")]] : []);
    element.hidden = false;
    show(
      notes,
      found.refusal && h("p", { class: "attention" }, `It would be refused. ${found.refusal}.`),
      short && h("p", { class: "attention" }, "The fleet could not give all of it."),
      found.outages > 0 && h("p", { class: "attention" }, `It meets ${count(found.outages, "expected outage")}. The units fill before each one, and can give nothing during it.`),
      !found.planned_w && h("p", {}, "This kind's power depends on what happens, so it cannot be planned here."),
      facts([["Rebound afterwards", rebound], ...earningsFacts(found.earnings, found.regulates), ...rivals("Higher priorities at that time", found.gives_way_to), ...rivals("Lower priorities at that time", found.goes_before)]),
      h("p", { class: "soft" }, "This is an estimate, for the units as one battery at their present SOC, and with no other program."),
    );
    powers.draw([found.time_s, found.planned_w ?? unknown, found.power_w ?? unknown], Infinity);
    socs.draw([found.time_s, found.soc ?? unknown], Infinity);
    prices.draw([found.time_s, found.price_per_mwh], Infinity);
  }

  return { element, show: showPreview, hide: () => (element.hidden = true) };
}
