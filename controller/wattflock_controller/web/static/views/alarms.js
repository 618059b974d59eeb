import { act, get } from "../api.js";
import { action, h, panel, show, table } from "../dom.js";
import { when } from "../time.js";

export const KINDS = {
  registry: "Registry",
  controller: "Controller",
  standby: "Standby",
  flood: "Flood",
  unexplained_energy: "Unexplained energy",
  offline: "Offline",
  power_cut: "Power cut",
  fault: "Fault",
  not_following: "Not following",
  stale_signal: "Stale signal",
  low_score: "Low score",
  late_cycles: "Late cycles",
  database: "Database",
  broker: "Broker",
  redundancy: "Redundancy",
  link: "Link",
  disk: "Disk",
  backup: "Backup",
  certificate: "Certificate",
  rejected_rows: "Rejected rows",
  planner: "Planner",
  program_failed: "Program failed",
  shortfall: "Shortfall",
  notifications: "Notifications",
  meter: "Site meter",
  overload: "Overload",
  reserve: "Reserve",
};

const COLUMNS = [
  { title: "Alarm", kind: "tight", cell: (alarm) => h("span", { class: !alarm.cleared_at && "attention" }, KINDS[alarm.kind] ?? alarm.kind) },
  { title: "Where", kind: "tight", cell: where },
  { title: "What", kind: "whole", cell: (alarm) => alarm.message },
  { title: "When", cell: (alarm) => (alarm.cleared_at ? `${when(alarm.raised_at)}, cleared ${when(alarm.cleared_at)}` : `since ${when(alarm.raised_at)}`) },
];

function where({ group, program_id: program, link }) {
  if (link) return h("a", { href: "#/" }, `link ${link}`);
  if (program) return h("a", { href: "#/programs" }, `program ${program}`);
  return group ? h("a", { href: `#/fleet?search=${group}/` }, group) : "whole fleet";
}

function acknowledgement(alarm) {
  if (alarm.acknowledged_by) return h("span", { class: "soft" }, `acknowledged by ${alarm.acknowledged_by}`);
  return action("Acknowledge", `alarm ${alarm.id}`, () => act("POST", `alarms/${alarm.id}/acknowledge`));
}

// Those that still stand come first, and then the newest.
export function openAlarms(alarms, most = Infinity) {
  const sorted = alarms.toSorted((a, b) => Boolean(a.cleared_at) - Boolean(b.cleared_at) || b.id - a.id);
  return table([...COLUMNS, { title: "", kind: "number", cell: acknowledgement }], sorted.slice(0, most), "No alarms.", "cards");
}

export default function alarms() {
  const [open, past] = [h("div"), h("div")];
  const pastColumns = [...COLUMNS, { title: "Acknowledged by", kind: "wide-only", cell: (alarm) => alarm.acknowledged_by }];

  function update(status) {
    show(open, openAlarms(status.alarms));
    const isPast = (alarm) => alarm.cleared_at && !status.alarms.some(({ id }) => id === alarm.id);
    if (status.alarms.some((alarm) => alarm.kind === "database" && !alarm.cleared_at)) {
      return show(past, h("p", { class: "soft" }, "Not available while the database fails."));
    }
    return get("alarms").then(
      (rows) => show(past, table(pastColumns, rows.filter(isPast), "None.", "cards")),
      (error) => show(past, h("p", { class: "attention" }, error.message)),
    );
  }

  return { update, parts: [panel("Open alarms", "", open), panel("Past alarms", "", past)] };
}
