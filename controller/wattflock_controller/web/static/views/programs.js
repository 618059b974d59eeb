import { act, get } from "../api.js";
import { action, h, panel, show, table } from "../dom.js";
import { programForm } from "../program_form.js";
import { clock, day, fromInput, toInput, weekday, when } from "../time.js";

const STATUS = { running: "● Running", scheduled: "Scheduled", finished: "Finished", stopped: "Stopped" };
export const STANDINGS = { shares: " (shares its units)", "partly displaced": " (partly displaced)", displaced: " (displaced)" };
const TIMELINE_DAYS = 7;

function timeText({ start, next_start: nextStart, next_end: nextEnd, ended_at: ended, repeat }) {
  if (ended) return Date.parse(ended) < Date.parse(start) ? `Cancelled ${when(ended)}, before its start` : `${when(start)} to ${when(ended)}`;
  const pattern = repeat ? `, and each ${repeat.days.join(", ")} until ${day(Date.parse(repeat.until) - 1)}` : "";
  return `${when(nextStart)} to ${when(nextEnd)}${pattern}`;
}

const serviceText = ({ summary, groups, best_effort: bestEffort }) => `${summary}${groups ? `, on ${groups.join(", ")}` : ""}${bestEffort ? ", as much as it can" : ""}`;

function stopButton({ id, name, status }) {
  const label = { running: "Stop", scheduled: "Cancel" }[status];
  const stop = () => confirm(`${label} “${name}”? It cannot be started again.`) && act("POST", `programs/${id}/stop`);
  return label && action(label, `${id}:${status}`, stop, { "aria-label": `${label} ${name}` });
}

// A row for each program, and a bar for each time in which it is due.
function timeline(stretches, nowMs) {
  if (!stretches.length) return h("p", { class: "soft" }, "Nothing is planned.");
  const today = Date.parse(`${toInput(nowMs).slice(0, 10)}T00:00Z`);
  const midnights = Array.from({ length: TIMELINE_DAYS + 1 }, (_, days) => fromInput(new Date(today + 86400000 * days).toISOString().slice(0, 16)).getTime());
  const share = (time) => Math.min((Date.parse(time) - midnights[0]) / (midnights.at(-1) - midnights[0]), 1);
  const bar = ({ start, end, standing }) => {
    const element = h("i", { class: standing.replace(" ", "-"), title: `${weekday(start)} ${clock(start)} to ${when(end)}: ${standing}` });
    element.style.left = `${100 * share(start)}%`;
    element.style.width = `${100 * (share(end) - share(start))}%`;
    return element;
  };
  const shown = stretches.filter(({ start }) => share(start) < 1);
  const rows = [...Map.groupBy(shown, (stretch) => stretch.program_id).values()];
  return [
    h("div", { class: "timeline" }, h("span"), h("div", { class: "day-names" }, midnights.slice(0, -1).map((midnight) => h("span", {}, weekday(midnight)))), rows.flatMap((own) => [h("span", {}, own[0].name), h("div", { class: "bars" }, own.map(bar))])),
    h("p", { class: "soft" }, "A solid bar runs. A hollow bar is displaced by a higher priority. A grey bar shares its units, or has only some of them."),
  ];
}

export default function programs() {
  const [list, coming] = [h("div"), h("div", { class: "stack" })];
  const form = programForm();
  const latest = new Map(); // a button outlives the row that it was made for
  const button = (label, { id, name }, onclick) => action(label, `${label} ${id}`, () => onclick(latest.get(id)), { "aria-label": `${label} ${name}` });
  const actions = (program) =>
    h(
      "div",
      { class: "buttons" },
      program.status !== "scheduled" || program.repeat ? h("a", { class: "button", href: `#/report/${program.id}`, "aria-label": `Report of ${program.name}` }, "Report") : null,
      !program.ended_at && button("Edit", program, form.edit),
      button("Copy", program, form.copy),
      stopButton(program),
    );
  const columns = [
    { title: "Program", cell: (program) => h("strong", {}, `${program.id}. ${program.name}`) },
    { title: "Status", cell: (program) => `${STATUS[program.status]}${STANDINGS[program.standing] ?? ""}` },
    { title: "Priority", kind: "wide-only", cell: (program) => String(program.priority) },
    { title: "Service", kind: "whole", cell: serviceText },
    { title: "Time", cell: timeText },
    { title: "By", kind: "wide-only", cell: (program) => program.created_by },
    { title: "", cell: actions },
  ];

  async function update(status) {
    const [rows, stretches] = await Promise.all([get("programs"), get("timeline", { days: TIMELINE_DAYS }), form.update(status)]);
    for (const program of rows) latest.set(program.id, program);
    show(list, table(columns, rows, "There is no program yet.", "cards"));
    show(coming, timeline(stretches, Date.parse(status.time)));
  }

  return { update, parts: [panel("The coming days", "", coming), panel("Programs", "", list), ...form.parts] };
}
