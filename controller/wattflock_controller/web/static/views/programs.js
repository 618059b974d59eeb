import { act, call, get, mayAct } from "../api.js";
import { action, field, h, panel, show, table } from "../dom.js";
import { rating, when } from "../format.js";
import { serviceForm } from "../service_form.js";

const STATUS = { running: "● Running", scheduled: "Scheduled", finished: "Finished", stopped: "Stopped" };

const COLUMNS = [
  { title: "Program", cell: (program) => h("strong", {}, `${program.id}. ${program.name}`) },
  { title: "Status", kind: "tight", cell: (program) => STATUS[program.status] },
  { title: "Service", kind: "whole", cell: (program) => program.summary },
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
  const services = new Map(); // each kind's part of the form
  const kindChoice = h("select", { name: "kind", required: true });
  const startField = field("Start (leave empty to start now)", h("input", { name: "start", type: "datetime-local" }));
  const form = h(
    "form",
    { class: "row", onsubmit: submit, onchange: showKind },
    field("Name", h("input", { name: "name", maxlength: 64, required: true })),
    field("Service", kindChoice),
    startField,
    field("Length (minutes)", h("input", { name: "minutes", type: "number", step: "any", required: true, value: 30, min: 0.1, max: 527040 })),
    h("button", { class: "primary", disabled: !mayAct() }, "Add program"),
    problem,
  );
  let clockAheadMs = 0; // the controller's, of this browser's

  function addKinds(kinds) {
    for (const declared of kinds.filter(({ kind, in_form }) => in_form && !services.has(kind))) {
      const service = serviceForm(declared);
      services.set(declared.kind, service);
      kindChoice.append(h("option", { value: declared.kind }, declared.title));
      startField.before(service.element);
    }
    showKind();
  }

  function showKind() {
    for (const [kind, { element }] of services) element.hidden = element.disabled = kind !== kindChoice.value;
  }

  async function submit(event) {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(form));
    const service = services.get(values.kind);
    const start = values.start ? new Date(values.start) : null;
    try {
      await call("POST", "programs", {
        name: values.name,
        service: service.service(),
        start: start ?? undefined,
        end: new Date((start?.getTime() ?? Date.now() + clockAheadMs) + 60000 * values.minutes),
      });
      problem.textContent = "";
      form.reset();
      showKind();
      dispatchEvent(new CustomEvent("acted"));
    } catch (error) {
      problem.textContent = `${error.status === 0 ? "" : "Not added. "}${error.message}.`;
      const path = error.field ?? "";
      const own = { name: form.elements.name, start: form.elements.start, end: form.elements.minutes };
      (own[path] ?? service.inputFor(path))?.focus();
    }
  }

  async function update(status) {
    clockAheadMs = Date.parse(status.time) + 1000 * status.age_s - Date.now();
    if (!services.size) addKinds(await get("program-kinds"));
    for (const service of services.values()) service.update(status);
    show(offer, `The fleet offers ${rating(status.up_w)} of discharge and ${rating(status.down_w)} of charge now. Only continuous units can regulate.`);
    show(list, table(COLUMNS, await get("programs"), "There is no program yet, so every unit is with its owner.", "cards"));
  }

  return { update, parts: [panel("Programs", "", list), panel("New program", "", offer, form)] };
}
