// Who has the battery, what it holds, what is coming, and what it has earned.

import { has, money, number, percent, power, span, t, when } from "./language.js";
import { $, act, ask, element, figure, fill, onSubmit } from "./page.js";

const LONGEST_BACKUP_H = 48;
const FIRST_EVENTS = 3;
const AT_REST_W = 20;

let shown;

export function showHome(status) {
  shown = status;
  const name = status.events?.find((event) => event.id === status.event)?.name;
  const reason = has(`reason.${status.reason}`) ? `reason.${status.reason}` : "reason.other";
  $("#control").classList.toggle("fleet", status.fleet_has_control);
  $("#holder").textContent = t(status.fleet_has_control ? "holder.fleet" : "holder.owner");
  $("#why").textContent = t(reason, { name, reason: status.reason });
  $("#gauge").hidden = status.soc == null;
  $("#level").style.width = `${100 * status.soc}%`;
  $("#reserve-mark").style.insetInlineStart = `${100 * status.settings.reserve_soc}%`;
  $("#offline").hidden = status.connected;
  $("#choices-lost").hidden = !status.choices_lost;
  $("#advice").hidden = !status.advice;
  $("#advice p").textContent = status.advice;
  $("#fill button").textContent = t(status.fill_until ? "fill.stop" : "fill.start");
  $("#fill-note").textContent = status.fill_until ? t("fill.until", { time: when(status.fill_until) }) : t("fill.help");
  $("#paired").textContent = t("phones.count", { count: number(status.browsers) });
  fill($("#readings"), ...readings(status));
  showEvents(status);
  showMoney(status);
}

export function readings(status) {
  const direction = (watts, positive, negative) => Math.abs(watts) >= AT_REST_W && t(watts > 0 ? positive : negative);
  const grid = status.grid_present === false ? t("reading.grid_off") : power(status.grid_w);
  const reserve = status.settings && t("reading.reserve", { value: percent(status.settings.reserve_soc) });
  return [
    figure(t("reading.soc"), percent(status.soc), reserve),
    "backup_h" in status && figure(t("reading.backup"), hours(status.backup_h), t("reading.backup_note")),
    figure(t("reading.battery"), power(status.power_w), direction(status.power_w, "reading.charging", "reading.discharging")),
    figure(t("reading.load"), power(status.load_w)),
    figure(t("reading.solar"), power(status.solar_w)),
    figure(t("reading.grid"), grid, direction(status.grid_w, "reading.importing", "reading.exporting")),
  ];
}

function hours(value) {
  if (value == null) return t("unknown");
  return t(value >= LONGEST_BACKUP_H ? "unit.over_hours" : "unit.hours", { value: number(value, value < 10 ? 1 : 0) });
}

function showEvents({ events, time }) {
  const rows = (events ?? []).map((event) => eventRow(event, new Date(time)));
  const none = element("li", { className: "soft" }, t(events ? "events.none" : "events.unknown"));
  fill($("#first-events"), ...(rows.length ? rows.slice(0, FIRST_EVENTS) : [none]));
  fill($("#more-events ul"), ...rows.slice(FIRST_EVENTS));
  $("#more-events").hidden = rows.length <= FIRST_EVENTS;
}

function eventRow(event, now) {
  const skipped = event.skipped_until;
  const onclick = () => act($("#events"), async () => void (await ask("choose", { [skipped ? "join" : "skip"]: event.id })));
  const button = element("button", { onclick, value: event.id }, t(skipped ? "events.join" : "events.skip"));
  const what = has(`kind.${event.kind}`) ? `kind.${event.kind}` : "kind.other";
  const times = new Date(event.start) <= now ? t("events.now", { time: when(event.end) }) : span(event.start, event.end);
  const text = element(
    "div",
    {},
    element("strong", {}, element("bdi", {}, event.name)),
    element("p", {}, times),
    element("p", { className: "soft" }, skipped ? t("events.skipped", { time: when(skipped) }) : t(what)),
  );
  return element("li", {}, element("div", {}, text, event.kind !== "outage" && button));
}

function showMoney({ this_month: month, statements }) {
  const soft = (text) => element("p", { className: "soft" }, text);
  if (month) {
    const known = month.net_gain_cents != null;
    fill(
      $("#this-month"),
      element("p", {}, t(known ? "money.net_this_month" : "money.paid_this_month")),
      element("p", { className: "gain" }, money(known ? month.net_gain_cents : month.pay_cents, month.currency)),
      soft(t("money.until", { time: when(month.until) })),
      soft(t(known ? "money.net_help" : "money.net_unknown")),
    );
  } else {
    fill($("#this-month"), soft(t("money.nothing_this_month")));
  }
  $("#statements").hidden = !statements?.length;
  fill($("#statements ul"), ...(statements ?? []).map(statementRow));
}

function statementRow(statement) {
  const line = (name) => figure(t(`money.${name}`), money(statement[`${name}_cents`], statement.currency));
  return element(
    "li",
    {},
    element("strong", {}, span(statement.start, statement.end)),
    statement.revision > 1 && element("p", { className: "soft" }, t("money.corrected")),
    element("dl", {}, ...["repayment", "wear", "share", "pay", "net_gain"].map(line)),
  );
}

onSubmit($("#fill"), async () => void (await ask("choose", { fill: !shown.fill_until })));
$("#invite").onclick = () => act($("#phones"), async () => t("phones.code", await ask("invite", {})));
$("#unpair").onclick = () => act($("#phones"), async () => void (await ask("unpair-others", {})));
