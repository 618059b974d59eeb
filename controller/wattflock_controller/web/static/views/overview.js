import { act, get } from "../api.js";
import { chart } from "../chart.js";
import { action, facts, figure, h, panel, show, table } from "../dom.js";
import { STATES, TROUBLE, WITHHELD, count, direction, duration, energy, money, power, rating, unconfirmedPower, withheldNote } from "../format.js";
import { period, when } from "../time.js";
import { KINDS, openAlarms } from "./alarms.js";
import { STANDINGS } from "./programs.js";

const FAULTS = { power_cut: "Cut power", dropped_agents: "Drop agents", stalled_devices: "Stall devices" };
const MOST_ALARMS = 4;
const SETTLEMENT_EVERY_MS = 15000;
const WELCOMED = "wattflock-welcomed";
const MOST_DRILL_GROUPS = 6;

const CONTROLLER_COLUMNS = [
  { title: "Controller", cell: (member) => h("strong", {}, member.name) },
  { title: "Role", cell: ({ role, seat }) => (seat == null ? role : `${role}, seat ${seat}`) },
  { title: "Health", kind: "whole", cell: health },
  { title: "Groups", kind: "number wide-only", cell: ({ groups }) => String(groups) },
  { title: "Units online", kind: "number", cell: (member) => (member.silent ? "–" : `${member.units_online} of ${member.units}`) },
  { title: "Last cycle", kind: "number wide-only", cell: (member) => (member.silent ? "–" : `${Math.round(1000 * member.cycle_took_s)}\u00a0ms`) },
];

function health({ silent, heard_s_ago: ago, problems }) {
  const trouble = silent ? `Silent for ${Math.round(ago)}\u00a0s` : problems.map((kind) => KINDS[kind] ?? kind).join(", ");
  return h("span", { class: Boolean(trouble) && "attention" }, trouble || "Well");
}

const LINK_COLUMNS = [
  { title: "Link", kind: "tight", cell: (link) => `${link.name} (${link.title})` },
  {
    title: "State",
    kind: "whole",
    cell: (link) => [link.problem && h("p", { class: "attention" }, link.problem), h("p", {}, link.summary), ...link.notes.map((note) => h("p", { class: "soft" }, note))],
  },
  { title: "Last worked", cell: (link) => (link.worked_at ? when(link.worked_at) : "never") },
];

export default function overview() {
  const figures = h("div", { class: "figures" });
  const tracking = chart("Target against delivered power", [["Target", "wanted"], ["Delivered", "main"], ["Change at the grid", "faint"]], power, { height: 250 });
  const siteChart = chart("The site's load against its threshold", [["From the grid", "main"], ["Threshold", "wanted"], ["Load", "faint"]], rating, { span: [0, 1000] });
  const siteWithheld = withheldNote("The load of so few homes is");
  const [alarms, soc, states, plan, drills, site, controllers, links, homes, recovery] = Array.from({ length: 10 }, () => h("div", { class: "stack" }));
  const alarmPanel = panel("Alarms", "", alarms);
  const drillPanel = panel("Try a fault", "", h("p", { class: "soft" }, "These homes are simulated. Break a group, and watch the others make up for it. Press again to mend it."), drills);
  const sitePanels = [panel("The site", "two-thirds", siteChart.element, siteWithheld), panel("Peak and services", "third", site)];
  const clusterPanel = panel("Controllers", "", controllers);
  const linkPanel = panel("Links", "", links);
  const recoveryPanel = panel("Recovery", "", recovery);
  for (const part of [alarmPanel, recoveryPanel, drillPanel, clusterPanel, linkPanel, ...sitePanels]) part.hidden = true;

  const welcome = demoWelcome();
  let settled = null;
  let settledAt = 0;

  async function update(status) {
    if (Date.now() > settledAt + SETTLEMENT_EVERY_MS) {
      settledAt = Date.now();
      get("settlements", { limit: 1 }).then(([latest]) => (settled = latest), () => {}); // the database's alarm says the rest
    }
    welcome.hidden = !status.demo || sessionStorage.getItem(WELCOMED) === "yes";
    const earned = settled && figure("Last settled", money(settled.revenue_cents, settled.currency), period(settled.start, settled.end));
    show(figures, headline(status), earned);
    alarmPanel.hidden = !status.alarms.length;
    const more = status.alarms.length - MOST_ALARMS;
    show(alarms, openAlarms(status.alarms, MOST_ALARMS), more > 0 && h("a", { href: "#/alarms" }, `${more} more`));
    show(homes, gridFigures(status));
    recoveryPanel.hidden = !status.recovery;
    if (status.recovery) show(recovery, recoveryText(status.recovery));
    show(soc, histogram(status.soc_histogram));
    show(states, facts(Object.entries(STATES).map(([name, label]) => stateRow(name, label, status.units[name]))));
    show(plan, (status.running ? status.all_running : [null]).map((running) => program("Now", running, status.emergency_stop_by)), program("Next", status.next), fairness(status));
    clusterPanel.hidden = !status.controllers.length;
    show(controllers, table(CONTROLLER_COLUMNS, status.controllers, "", "cards"));
    linkPanel.hidden = !status.links.length;
    show(links, table(LINK_COLUMNS, status.links, "", "cards"));
    drillPanel.hidden = !status.demo;
    if (status.demo) show(drills, drillButtons(await get("demo/faults")));
    const recent = await get("recent");
    const deliveredW = recent.delivered_w.map((watts, row) => (isUnknown(watts, recent.units_online[row], recent.unconfirmed_units[row]) ? null : watts));
    tracking.draw([recent.time_s, recent.target_w, deliveredW, recent.grid_change_w], 3 * status.cycle_s);
    for (const part of sitePanels) part.hidden = !status.site;
    if (!status.site) return;
    show(site, siteFacts(status));
    siteChart.element.hidden = recent.load_w === WITHHELD;
    siteWithheld.hidden = !siteChart.element.hidden;
    if (siteWithheld.hidden) siteChart.draw([recent.time_s, recent.grid_w, recent.threshold_w, recent.load_w], 3 * status.cycle_s);
  }

  return {
    update,
    parts: [
      welcome,
      figures,
      alarmPanel,
      recoveryPanel,
      panel("Target and delivered", "", tracking.element),
      panel("What the grid sees", "", homes),
      ...sitePanels,
      linkPanel,
      drillPanel,
      panel("State of charge, in units", "third", soc),
      panel("Units", "third", states),
      panel("Programs", "third", plan),
      clusterPanel,
    ],
  };
}

function demoWelcome() {
  const close = () => {
    sessionStorage.setItem(WELCOMED, "yes");
    welcome.hidden = true;
  };
  const welcome = h(
    "section",
    { class: "panel", hidden: true },
    h("div", { class: "row apart" }, h("h2", {}, "This is a demo, and every home in it is simulated"), h("button", { type: "button", onclick: close }, "Got it")),
    h(
      "p",
      {},
      "Many household batteries act here as one. The grid asks for a power, which is the target, and the batteries together deliver it. In regulation, the target moves every two seconds, and the score says how closely they follow. Look at single homes under ",
      h("strong", {}, "Fleet"),
      ", give the fleet other work with a higher priority under ",
      h("strong", {}, "Programs"),
      ", or see what the owners are paid under ",
      h("strong", {}, "Money"),
      ". Further down, you can break a street.",
    ),
  );
  return welcome;
}

// A sum over no reports is not a measurement of 0.
const isUnknown = (watts, online, unconfirmed) => watts === 0 && (online === 0 || unconfirmed > 0);

function headline(status) {
  const { target_w: target, score, delivered_w: delivered, unconfirmed_units: unconfirmed } = status;
  const regulating = status.all_running.some((running) => running.regulates) && target != null;
  const silent = status.units.offline;
  const online = status.units_online;
  const measured = status.basis === "grid" ? "change at the grid" : `${direction(delivered)}, as measured`;
  const doubt = `${count(unconfirmed, "unit")} may ${delivered ? "add" : "give"} ${unconfirmedPower(status.unconfirmed_w)}`;
  const without = (note) => (silent ? `without ${count(silent, "silent unit")}` : note);
  return [
    figure("Target", target == null ? "Idle" : power(target), regulating ? `base point ${power(status.base_w)}` : target == null ? "no target" : status.basis === "grid" ? "change at the grid" : direction(target)),
    figure("Delivered", isUnknown(delivered, online, unconfirmed) ? "Unknown" : power(delivered), unconfirmed ? doubt : online ? measured : "no unit is heard from", unconfirmed > 0),
    figure("Score", score?.toFixed(3) ?? "–", score == null ? (regulating ? "too early to say" : "not regulating") : "out of 1, pjm-2025", score != null && score < 0.75),
    figure("Available up", rating(status.up_w), without("to discharge")),
    figure("Available down", rating(status.down_w), without("to charge")),
    figure("Stored", online ? energy(status.stored_wh) : "Unknown", without(`${energy(status.above_reserve_wh)} above reserves`)),
  ];
}

function gridFigures(status) {
  const { units_without_baseline: without, units_checked: checked } = status;
  const error = checked ? `${power(status.baseline_error_w)}, over ${count(checked, "unit")}` : "not measured now";
  return [
    facts([
      ["Change at the grid, against the homes with no fleet", power(status.grid_change_w)],
      ["All batteries, with a lease or without", power(status.batteries_w)],
      ["The baseline's error, where the fleet has no effect", error],
    ]),
    status.units.offline > 0 && h("p", { class: "attention" }, `These figures leave out ${count(status.units.offline, "silent unit")}.`),
    without > 0 && h("p", { class: "attention" }, `The change leaves out ${count(without, "unit")} with no baseline. Each unit's page says why.`),
  ];
}

function recoveryText({ limit_w: limit, recharge_w: recharge, missing_wh: missing, units_waiting: waiting, units_recharging: recharging }) {
  const turns = `Recharging: ${count(recharging, "unit")}. Waiting their turn: ${count(waiting, "unit")}.`;
  return h("p", {}, `The recharge is ${rating(recharge)}, against a limit of ${rating(limit)}. ${turns} ${energy(missing)} is missing, which takes about ${duration((3600 * missing) / limit)}.`);
}

function siteFacts({ site, shares }) {
  const demand = [["Threshold", site.threshold_w], ["This window so far", site.window_w], ["This period's peak", site.peak_w]];
  const services = [["Held back for safety", shares.safety_w], ["Peak shaving", shares.grid_limit_w], ["Regulation", shares.commitment_w], ["Refilling", shares.earnings_w]];
  const coverage = site.homes == null ? [] : [["Homes that report their load", h("span", { class: site.homes_counted < site.homes && "attention" }, `${site.homes_counted} of ${site.homes}`)]];
  return facts([...coverage, ...demand.map(([label, watts]) => [label, rating(watts)]), ...services.map(([label, watts]) => [label, power(watts)])]);
}

function histogram(counts) {
  const bars = counts.map((units, tenth) => {
    const bar = h("i");
    bar.style.height = `${(8 * units) / Math.max(...counts, 1)}rem`;
    return h("div", { title: `${10 * tenth}% to ${10 * tenth + 10}%: ${count(units, "unit")}` }, units ? String(units) : "", bar);
  });
  return [h("div", { class: "histogram" }, bars), h("div", { class: "scale" }, ["0%", "50%", "100%"].map((mark) => h("span", {}, mark)))];
}

function stateRow(name, label, units) {
  const kind = !units ? "soft" : TROUBLE.includes(name) && "attention";
  return [units ? h("a", { href: `#/fleet?state=${name}`, class: kind }, label) : h("span", { class: kind }, label), h("span", { class: !units && "soft" }, count(units, "unit"))];
}

function fairness({ jain, entropy }) {
  return jain != null && h("p", {}, h("span", { class: "soft" }, "Fairness of use, out of 1: "), `Jain ${jain.toFixed(3)}, entropy ${entropy.toFixed(3)}`);
}

function program(label, shown, stopped = false) {
  if (!shown) return h("p", {}, h("span", { class: "soft" }, `${label}: `), "nothing");
  return h(
    "div",
    {},
    h("p", {}, h("span", { class: "soft" }, `${label}: `), h("a", { href: "#/programs" }, shown.name), stopped ? " (held by the emergency stop)" : (STANDINGS[shown.standing] ?? "")),
    h("p", { class: "soft" }, `${shown.summary}. From ${when(shown.next_start)} to ${when(shown.next_end)}.`),
  );
}

function drillButtons(groups) {
  const button = ({ group, faults }, fault, label) => {
    const active = faults.includes(fault);
    // Read from the button, so that it keeps its key, and the focus, when it changes.
    const toggle = ({ currentTarget }) => act("PUT", `demo/faults/${group}/${fault}`, { active: currentTarget.ariaPressed !== "true" });
    return action(active ? `✓ ${label}` : label, `${group}/${fault}`, toggle, { "aria-pressed": String(active), "aria-label": `${label}: ${group}` });
  };
  const row = (group) => h("div", { class: "row" }, h("span", {}, group.group), Object.entries(FAULTS).map((fault) => button(group, ...fault)));
  return h("div", { class: "drills" }, groups.slice(0, MOST_DRILL_GROUPS).map(row));
}
