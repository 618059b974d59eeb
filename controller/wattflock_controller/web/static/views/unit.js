import { get, seesHouseholds } from "../api.js";
import { chart } from "../chart.js";
import { facts, figure, h, panel, show, table } from "../dom.js";
import { STATES, TROUBLE, WITHHELD, count, duration, energy, percent, power, rating, withheldNote } from "../format.js";
import { when } from "../time.js";
import { serviceSwitch } from "./fleet.js";

const INTERVALS_EVERY_MS = 15000;
const INTERVAL_COLUMNS = [
  { title: "From", kind: "tight", cell: (row) => (row.clock_trusted ? when(row.start) : `${when(row.start)} *`) },
  { title: "Length", kind: "number wide-only", cell: (row) => duration(row.duration_s) },
  { title: "Charged", kind: "number", cell: (row) => energy(row.leased_charged_wh) },
  { title: "Discharged", kind: "number", cell: (row) => energy(row.leased_discharged_wh) },
];

export default function unit(_parameters, group, id) {
  const path = `units/${encodeURIComponent(group)}/${encodeURIComponent(id)}`;
  if (!seesHouseholds()) return withheldUnit(path);
  const [head, figures] = [h("div", { class: "row apart" }), h("div", { class: "figures" })];
  const [why, limits, metered, wear] = Array.from({ length: 4 }, () => h("div", { class: "stack" }));
  const powers = chart("Setpoint against measured power", [["Setpoint", "wanted"], ["Measured", "main"]], power);
  const socs = chart("State of charge", [["SOC", "main"], ["Reserve", "faint"]], percent, { span: [0, 1] });
  let meteredAt = 0;

  async function update(status) {
    const shown = await get(path);
    const report = shown.heard_s_ago != null && shown.power_w != null ? shown.telemetry : null;
    show(head, heading(path, shown));
    show(
      figures,
      stateFigure(shown),
      setpointFigure(shown, report),
      figure("Power", power(shown.power_w), report?.load_w == null ? "house load unknown" : `house load ${rating(report.load_w)}`),
      figure("State of charge", percent(shown.soc), `reserve ${percent(shown.info.soc_min)}`),
      figure("Solar", rating(shown.solar_w), shown.solar_w == null ? "unknown" : "from its panels"),
      figure("Grid", power(shown.grid_w), gridFlow(shown.grid_w)),
    );
    show(
      why,
      h("p", {}, shown.why),
      shown.advice && h("p", {}, h("strong", {}, "Advice from its agent: "), shown.advice),
      troubles(shown),
    );
    show(limits, facts(limitsOf(shown, report)));
    powers.draw([shown.recent_time_s, shown.recent_setpoint_w, shown.recent_power_w], 3 * status.cycle_s);
    if (Date.now() > meteredAt + INTERVALS_EVERY_MS) {
      meteredAt = Date.now();
      // With the database down, all else on this page is still live.
      get(`${path}/ageing`).then((ageing) => show(wear, wearOf(ageing)), (error) => show(wear, error.numbers ? wearOf(error.numbers, error.message) : h("p", { class: "attention" }, error.message)));
      get(`${path}/intervals`).then((rows) => showMetered(rows, shown.info), (error) => show(metered, h("p", { class: "attention" }, error.message)));
    }
  }

  function showMetered(rows, info) {
    const past = rows.toReversed();
    const ends = past.map((row) => Date.parse(row.start) / 1000 + row.duration_s);
    socs.draw([ends, past.map((row) => row.soc), past.map(() => info.soc_min)], 2 * Math.max(...rows.map((row) => row.duration_s)));
    const latest = rows.slice(0, 8);
    show(
      metered,
      table(INTERVAL_COLUMNS, latest, "No interval has been stored yet."),
      latest.some((row) => !row.clock_trusted) && h("p", { class: "soft" }, "* The unit's clock was not synchronised."),
    );
  }

  return {
    update,
    parts: [
      head,
      figures,
      panel("Why this setpoint", "", why),
      panel("Power", "half", powers.element),
      panel("State of charge, at each metered interval", "half", socs.element),
      panel("Limits", "half", limits),
      panel("Energy under lease", "half", metered),
      panel("Wear", "", wear),
    ],
  };
}

// For a caller who may see that a unit works, and not what its household does.
function withheldUnit(path) {
  const [head, figures] = [h("div", { class: "row apart" }), h("div", { class: "figures" })];
  const [notes, limits] = [h("div", { class: "stack" }), h("div", { class: "stack" })];

  async function update() {
    const shown = await get(path);
    show(head, heading(path, shown));
    show(figures, stateFigure(shown), ["Setpoint", "Power", "State of charge", "Solar", "Grid"].map((label) => figure(label, WITHHELD, "")));
    show(notes, withheldNote("This home's load, power, metered energy and wear are"), troubles(shown));
    show(limits, facts(limitsOf(shown, { baseline_w: WITHHELD, available_charge_w: WITHHELD, available_discharge_w: WITHHELD, levels_w: [] })));
  }

  return { update, parts: [head, figures, panel("Notes", "half", notes), panel("Limits", "half", limits)] };
}

const heading = (path, shown) => [h("h1", {}, `${shown.group} / ${shown.id}`), serviceSwitch(path, shown.id, shown.in_service)];

const stateFigure = ({ state, heard_s_ago: ago }) => figure("State", STATES[state], ago == null ? "not heard yet" : `heard ${duration(ago)} ago`, TROUBLE.includes(state));

const troubles = (shown) => [
  !shown.group_in_service && h("p", { class: "soft" }, "Its whole group is out of service."),
  ...shown.faults.map(({ meaning, remedy }) => h("p", {}, h("span", { class: "attention" }, meaning), " ", remedy)),
];

function baseline(report) {
  if (report?.baseline_w === WITHHELD) return WITHHELD;
  return report?.baseline_w == null ? "unknown" : `${power(report.baseline_w)}, at ${percent(report.baseline_soc)}`;
}

function setpointFigure({ setpoint_w: watts, unconfirmed_for_s: doubtS, unconfirmed_w: doubtW }, report) {
  if (doubtS != null) return figure("Setpoint", doubtW == null ? "Unknown" : power(doubtW), `not confirmed, for up to ${duration(doubtS)}`, true);
  return figure("Setpoint", watts == null ? "None" : power(watts), report?.setpoint ? `${duration(report.setpoint.remaining_s)} of lease left` : "no lease");
}

function gridFlow(watts) {
  if (watts == null) return "unknown";
  if (Math.abs(watts) < 0.5) return "no flow";
  return watts > 0 ? "the home imports" : "the home exports";
}

function wearOf({ over_hours: hours, cycles, mean_depth: depth, capacity_lost: lost, life_years: years }, whyNoLife) {
  if (!cycles) return h("p", { class: "soft" }, "No cycle has been metered yet.");
  const counted = `${count(cycles, "cycle")} of ${percent(depth)} mean depth in ${duration(3600 * hours)}`;
  const life = whyNoLife ?? `At that rate a new battery would last ${years.toFixed(1)} years`;
  return h("p", {}, `${counted} cost an estimated ${(100 * lost).toPrecision(2)}% of its capacity. ${life}.`);
}

function limitsOf({ info, dead_time_s: deadTime, lag_s: lag }, report) {
  return [
    ["Device", `${info.profile} (${info.device_class})`],
    ["Without the fleet", baseline(report)],
    ["Capacity", energy(info.capacity_wh)],
    ["Owner's SOC range", `${percent(info.soc_min)} to ${percent(info.soc_max)}`],
    ["Charge, now of rated", `${rating(report?.available_charge_w)} of ${rating(info.max_charge_w)}`],
    ["Discharge, now of rated", `${rating(report?.available_discharge_w)} of ${rating(info.max_discharge_w)}`],
    ...(report?.levels_w.length ? [["Levels", report.levels_w.map(power).join(", ")]] : []),
    ["Time between changes", info.command_spacing_s ? `at least ${duration(info.command_spacing_s)}` : "any"],
    ...(lag == null ? [] : [["Response, as learnt", `after ${deadTime}\u00a0s, with a lag of ${lag}\u00a0s`]]),
    ["If its Pi dies", info.failsafe === "watchdog" ? "its watchdog stops it" : "it keeps its last command"],
    ["Agent version", info.version],
  ];
}
