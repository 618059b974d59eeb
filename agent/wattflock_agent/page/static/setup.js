// The installer's three steps: probe the device, describe the battery, and join the fleet.

import { readings } from "./home.js";
import { t } from "./language.js";
import { $, ask, element, figure, fill, onSubmit } from "./page.js";

const RATINGS = { capacity_kwh: "capacity_wh", max_charge_kw: "max_charge_w", max_discharge_kw: "max_discharge_w" };

export function showSetup(status) {
  const profiles = Object.entries(status.profiles).map(([value, title]) => element("option", { value }, title));
  fill($("#device").elements.profile, element("option", { value: "" }), ...profiles);
  fill($("#ports"), ...status.ports.map((value) => element("option", { value })));
  $("#device").hidden = !status.may_edit;
  $("#join").hidden = status.setup !== "join";
}

const numbers = (fields, names) => Object.fromEntries(names.filter((name) => fields[name].value !== "").map((name) => [name, Number(fields[name].value)]));

onSubmit($("#device"), async (fields) => {
  const form = $("#battery");
  form.hidden = true;
  const device = { profile: fields.profile.value, address: fields.address.value.trim(), ...numbers(fields, ["modbus_unit", "baud"]) };
  const found = await ask("probe", device);
  fill($("#probed"), found.model && figure(t("setup.model"), found.model), ...readings(found));
  $("#not-controllable").hidden = found.controllable;
  $("#not-controllable").textContent = t("setup.not_controllable", { reason: found.not_controllable_because });
  $("#consent").hidden = found.has_failsafe || found.device_class === "monitor";
  for (const [field, stated] of Object.entries(RATINGS)) {
    form.elements[field].value = found[stated] == null ? "" : found[stated] / 1000;
    form.elements[field].required = found[stated] == null && found.device_class !== "monitor";
  }
  form.hidden = false;
});

onSubmit($("#battery"), async (fields) => {
  const consent = fields.consent.checked && !$("#consent").hidden;
  await ask("save", { battery: numbers(fields, Object.keys(RATINGS)), reserve_soc: fields.reserve.value / 100, accept_no_failsafe: consent });
  return t("settings.saved");
});

onSubmit($("#join"), async ({ token }) => void (await ask("join", { token: token.value })));
