// The Grid view's panels for timetables, stages and learnt outage hours.

import { act, call, get, mayAct, query } from "./api.js";
import { action, field, h, panel, show, table } from "./dom.js";
import { percent } from "./format.js";
import { clock, day, fleetZone, fromInput, weekday } from "./time.js";

const UPLOAD_TIMEOUT_MS = 60000;
const OUTAGES_SHOWN = 12;
const SOURCES = { entered: "Entered by hand", timetable: "Published timetable", learnt: "Learnt, not published" };

const moment = (time) => `${weekday(time)} ${clock(time).slice(0, 5)}`;
const span = ({ start, end }) => `${moment(start)} to ${end == null ? "further notice" : day(start) === day(end) ? clock(end).slice(0, 5) : moment(end)}`;
const setLearning = (group, enabled) => act("PUT", "load-shedding/learning", { group, enabled });

function follows({ has_stages: hasStages, area, stage, until }) {
  if (!hasStages) return until ? `Until ${day(until)}` : "Repeats";
  return `${stage == null ? "No stage" : `Stage ${stage}`}, ${area ? `area ${area}` : "no area"}`;
}

function areas({ include, exclude }) {
  return include.length ? `only ${include.join(", ")}` : exclude.length ? `all but ${exclude.join(", ")}` : "every area";
}

const COMING_COLUMNS = [
  { title: "Time", cell: span },
  { title: "Units", cell: (outage) => `${outage.group ?? "the whole fleet"}, to ${percent(outage.soc)}` },
  { title: "Source", cell: (outage) => SOURCES[outage.source] },
];

const TIMETABLE_COLUMNS = [
  { title: "Group", cell: ({ group }) => h("strong", {}, group) },
  { title: "Timetable", cell: (timetable) => `${follows(timetable)} (${timetable.timezone})` },
  { title: "Next slot", kind: "whole", cell: ({ next, warning }) => [next.length ? span(next[0]) : "None in the coming week", warning && h("div", { class: "attention" }, `${warning}.`)] },
  { title: "", kind: "number", cell: ({ group }) => action("Delete", group, () => confirm(`Delete the timetable of ${group}?`) && act("DELETE", `timetables/${group}`), { "aria-label": `Delete the timetable of ${group}` }) },
];

const STAGE_COLUMNS = [
  { title: "Stage", cell: (period) => h("strong", {}, `Stage ${period.stage}`) },
  { title: "For", cell: (period) => `${areas(period)}, ${period.by_hand ? "set by hand" : "from the file"}` },
  { title: "Time", kind: "whole", cell: span },
];

const LEARNT_COLUMNS = [
  { title: "Group", cell: ({ group }) => h("strong", {}, group) },
  { title: "Learnt hours", cell: ({ hours }) => hours.join(", ") || "None" },
  { title: "Evidence", kind: "whole", cell: (learnt) => (learnt.hours.length ? `Cut on ${learnt.days_cut} of ${learnt.days_watched} days. ${learnt.in_use ? "In use" : "Not in use"}.` : "–") },
  {
    title: "",
    kind: "number",
    cell: ({ group, enabled }) => action(enabled ? "Turn off" : "Turn on", `${group} ${enabled}`, () => setLearning(group, !enabled), { "aria-label": `Turn ${enabled ? "off" : "on"} the learnt hours of ${group}` }),
  },
];

// `send` is given the form's values, and the value of the button that was pressed.
function operatorForm(send, ...children) {
  const problem = h("p", { class: "problem whole", role: "alert" });
  const form = h("form", { class: "row", onsubmit: submit }, ...children, problem);

  async function submit(event) {
    event.preventDefault();
    const pressed = event.submitter?.value;
    problem.textContent = "";
    try {
      await send(Object.fromEntries(new FormData(form)), pressed);
      if (pressed === "preview") return;
      form.reset();
      dispatchEvent(new CustomEvent("acted"));
    } catch (error) {
      problem.textContent = `${error.status === 0 ? "" : "Not done. "}${error.message}.`;
    }
  }
  return form;
}

const button = (label, attributes = {}) => h("button", { disabled: !mayAct(), ...attributes }, label);

export function loadSheddingPanels() {
  const [coming, timetables, preview, stages, learnt] = Array.from({ length: 5 }, () => h("div", { class: "stack" }));

  async function sendTimetable({ file, group, soc, ...options }, pressed) {
    const [path, parameters] = [`timetables/${encodeURIComponent(group)}`, query({ ...options, soc: soc / 100 })];
    show(preview);
    if (pressed !== "preview") return call("PUT", `${path}?${parameters}`, file, UPLOAD_TIMEOUT_MS);
    const found = await call("POST", `${path}/preview?${parameters}`, file, UPLOAD_TIMEOUT_MS);
    show(
      preview,
      h("p", {}, `The next slots that ${group} would have, in ${fleetZone()} time. Nothing is saved yet.`),
      found.warning && h("p", { class: "attention" }, `${found.warning}.`),
      table(COMING_COLUMNS.slice(0, 2), found.next, "None in the coming week."),
    );
  }

  const timetableForm = operatorForm(
    sendTimetable,
    field("Timetable (table or ICS)", h("input", { name: "file", type: "file", required: true })),
    field("For the group", h("input", { name: "group", required: true })),
    field("Its time zone", h("input", { name: "timezone", placeholder: "empty for the fleet's" })),
    field("Area of its stages", h("input", { name: "area", placeholder: "coct for Cape Town" })),
    field("Reserve (%)", h("input", { name: "soc", type: "number", min: 1, max: 100, value: 100, required: true })),
    button("Preview slots", { value: "preview" }),
    button("Save timetable", { class: "primary" }),
  );
  const stageForm = operatorForm(
    ({ stage, area, start, end }) => call("POST", "stages", { stage: Number(stage), area: area || null, start: start ? fromInput(start) : null, end: end ? fromInput(end) : null }, UPLOAD_TIMEOUT_MS),
    field("Stage (0 for none)", h("input", { name: "stage", type: "number", min: 0, max: 16, required: true })),
    field("Area (empty for all)", h("input", { name: "area" })),
    field("From (empty for now)", h("input", { name: "start", type: "datetime-local" })),
    field("Until (or empty)", h("input", { name: "end", type: "datetime-local" })),
    button("Set stage", { class: "primary" }),
  );
  const stagesFileForm = operatorForm(
    ({ file, timezone }) => call("PUT", `stages?${query({ timezone })}`, file, UPLOAD_TIMEOUT_MS),
    field("Announced stages (YAML)", h("input", { name: "file", type: "file", required: true })),
    field("Their time zone", h("input", { name: "timezone", placeholder: "empty for the fleet's" })),
    button("Upload stages"),
  );
  const stagesPanel = panel("Stages", "", stages, stageForm, stagesFileForm);
  stagesPanel.hidden = true;

  async function update() {
    const [outages, found] = await Promise.all([get("outages/coming", { limit: OUTAGES_SHOWN }), get("load-shedding")]);
    show(coming, table(COMING_COLUMNS, outages, "None is expected."), outages.length === OUTAGES_SHOWN && h("p", { class: "soft" }, `These are the first ${OUTAGES_SHOWN}.`));
    show(timetables, table(TIMETABLE_COLUMNS, found.timetables, "No group has a timetable.", "cards"));
    stagesPanel.hidden = !found.stages.length && !found.timetables.some((timetable) => timetable.has_stages);
    show(
      stages,
      table(STAGE_COLUMNS, found.stages.toSorted((a, b) => Date.parse(a.start) - Date.parse(b.start)), "No stage is announced.", "cards"),
      found.stages.length > 0 && h("div", {}, action("Clear all stages", "clear", () => confirm("Clear all stages?") && act("DELETE", "stages"))),
    );
    show(
      learnt,
      h("p", { class: found.learning ? "soft" : "attention" }, found.learning ? "These hours come from the units' reports of the last week. Nobody has published them." : "Learnt hours are turned off for the whole fleet."),
      table(LEARNT_COLUMNS, found.learnt, "No group has lost the grid at the same time on three days.", "cards"),
      h("div", {}, action(found.learning ? "Turn off for all groups" : "Turn on again", `all ${found.learning}`, () => setLearning(null, !found.learning))),
    );
  }

  return {
    update,
    coming: panel("Coming outages", "", coming),
    parts: [panel("Load-shedding timetables", "", timetables, timetableForm, preview), stagesPanel, panel("Learnt outage hours", "", learnt)],
  };
}
