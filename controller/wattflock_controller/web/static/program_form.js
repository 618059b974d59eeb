// The form that adds, edits or copies a program, with its preview.

import { call, get, mayAct, query } from "./api.js";
import { field, h, panel, show } from "./dom.js";
import { rating } from "./format.js";
import { previewPanel } from "./preview.js";
import { serviceForm } from "./service_form.js";
import { fromInput, toInput } from "./time.js";

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const PREVIEW_TIMEOUT_MS = 60000;

const checkbox = (label, attributes) => h("label", { class: "check" }, h("input", { type: "checkbox", ...attributes }), label);

const minutesOf = ({ start, end }) => Number(((Date.parse(end) - Date.parse(start)) / 60000).toFixed(2));
const lastDayOf = (repeat) => (repeat ? toInput(Date.parse(repeat.until) - 1).slice(0, 10) : "");

export function programForm() {
  const [offer, problem] = [h("p", { class: "soft" }), h("p", { class: "problem whole", role: "alert" })];
  const services = new Map(); // each kind's part of the form
  const preview = previewPanel();
  const kindChoice = h("select", { name: "kind", required: true });
  const serviceRow = h("div", { class: "row whole" }, field("Name", h("input", { name: "name", maxlength: 64, required: true })), field("Service", kindChoice));
  const save = h("button", { class: "primary", disabled: !mayAct() }, "Add program");
  const cancel = h("button", { type: "button", hidden: true, onclick: () => begin(null) }, "Cancel");
  const form = h(
    "form",
    { class: "row", onsubmit: submit, onchange: showKind, oninput: preview.hide },
    serviceRow,
    h(
      "div",
      { class: "row whole" },
      field("Start (leave empty to start now)", h("input", { name: "start", type: "datetime-local" })),
      field("Length (minutes)", h("input", { name: "minutes", type: "number", step: "any", required: true, value: 30, min: 0.1, max: 527040 })),
      field("Priority (the higher wins)", h("input", { name: "priority", type: "number", step: 1, required: true, value: 0, min: -1000, max: 1000 })),
      field("Groups (empty for all)", h("input", { name: "groups", placeholder: "street-1, street-2" })),
    ),
    h(
      "div",
      { class: "row whole" },
      h("div", { class: "days", role: "group", "aria-label": "Repeat on" }, h("span", { class: "soft" }, "Repeat on"), DAYS.map((day) => checkbox(day[0].toUpperCase() + day.slice(1), { name: "days", value: day }))),
      field("Repeat until", h("input", { name: "until", type: "date" })),
      checkbox("Give as much as the fleet can, if it cannot give it all", { name: "best_effort" }),
    ),
    h("button", { type: "button", disabled: !mayAct(), onclick: showPreview }, "Preview"),
    save,
    cancel,
    problem,
  );
  const element = panel("New program", "", offer, form);
  let clockAheadMs = 0; // the controller's, of this browser's
  let source = null; // the program that is being edited or copied
  let editing = false;

  function showKind() {
    for (const [kind, service] of services) service.element.hidden = service.element.disabled = kind !== kindChoice.value;
    form.elements.until.required = new FormData(form).has("days");
  }

  // With no program, the form is emptied.
  function begin(program, edit = false) {
    [source, editing] = [program, edit];
    form.reset();
    preview.hide();
    problem.textContent = "";
    element.firstChild.textContent = edit ? `Edit program ${program.id}` : "New program";
    save.textContent = edit ? "Save changes" : "Add program";
    cancel.hidden = !program;
    if (program) fill(program);
    showKind();
  }

  function fill({ name, service, start, end, priority, groups, repeat, best_effort: bestEffort }) {
    const inputs = form.elements;
    inputs.name.value = name;
    inputs.kind.value = service.kind;
    services.get(service.kind)?.fill(service);
    inputs.start.value = editing || repeat ? toInput(start) : "";
    inputs.minutes.value = minutesOf({ start, end });
    inputs.priority.value = priority;
    inputs.groups.value = groups?.join(", ") ?? "";
    for (const box of inputs.days) box.checked = repeat?.days.includes(box.value);
    inputs.until.value = lastDayOf(repeat);
    inputs.best_effort.checked = bestEffort;
    inputs.name.focus();
  }

  function plan() {
    const data = new FormData(form);
    const values = Object.fromEntries(data);
    // The inputs are rounded, so a time that has not been touched is sent back as it came.
    const untouched = editing && values.start === toInput(source.start);
    const start = untouched ? new Date(source.start) : values.start ? fromInput(values.start) : editing ? new Date(Date.now() + clockAheadMs) : null;
    const days = data.getAll("days");
    const groups = values.groups.split(/[\s,]+/).filter(Boolean);
    return {
      name: values.name,
      service: services.get(values.kind).service(source?.service),
      start: untouched ? source.start : (start ?? undefined),
      end: untouched && Number(values.minutes) === minutesOf(source) ? source.end : new Date((start?.getTime() ?? Date.now() + clockAheadMs) + 60000 * values.minutes),
      priority: Number(values.priority),
      groups: groups.length ? groups : null,
      repeat: days.length ? { days, until: values.until === lastDayOf(source?.repeat) ? source.repeat.until : fromInput(`${values.until}T24:00`), timezone: source?.repeat?.timezone } : null,
      best_effort: "best_effort" in values,
    };
  }

  async function attempt(failed, act) {
    try {
      await act();
      problem.textContent = "";
    } catch (error) {
      problem.textContent = `${error.status === 0 ? "" : failed}${error.message}.`;
      const path = error.field ?? "";
      const { name, start, minutes: end, priority, groups, until: repeat } = form.elements;
      ({ name, start, end, priority, groups, repeat })[path.split(".")[0]]?.focus();
      services.get(kindChoice.value).inputFor(path)?.focus();
    }
  }

  function submit(event) {
    event.preventDefault();
    attempt(editing ? "Not changed. " : "Not added. ", async () => {
      await (editing ? call("PATCH", `programs/${source.id}`, plan()) : call("POST", "programs", plan()));
      begin(null);
      dispatchEvent(new CustomEvent("acted"));
    });
  }

  function showPreview() {
    const path = `programs/preview?${query({ replacing: editing ? source.id : null })}`;
    if (form.reportValidity()) attempt("", async () => preview.show(await call("POST", path, plan(), PREVIEW_TIMEOUT_MS)));
  }

  async function update(status) {
    clockAheadMs = Date.parse(status.time) + 1000 * status.age_s - Date.now();
    for (const declared of services.size ? [] : await get("program-kinds")) {
      if (!declared.in_form) continue;
      services.set(declared.kind, serviceForm(declared));
      kindChoice.append(h("option", { value: declared.kind }, declared.title));
      serviceRow.append(services.get(declared.kind).element);
      showKind();
    }
    for (const service of services.values()) service.update(status);
    show(offer, `The fleet offers ${rating(status.up_w)} of discharge and ${rating(status.down_w)} of charge now.`);
  }

  return { parts: [element, preview.element], update, edit: (program) => begin(program, true), copy: (program) => begin(program) };
}
