// The part of the program form that belongs to one kind of program, built from what the API says of that kind.

import { choice, field, h, show } from "./dom.js";
import { fleetZone } from "./time.js";

// For each control that a kind can declare: how to make its input, and how to turn what is typed into a value and back.
const CONTROLS = {
  number: { make: numberInput, read: (text, { scale }) => rounded(Number(text) * scale), write: (value, { scale }) => rounded(value / scale) },
  text: { make: (declared) => h("input", { required: declared.required, value: declared.default }) },
  choice: { make: choiceInput, read: (text, { choices }) => choices.find(({ value }) => String(value) === text).value },
  signal: { make: () => h("select", { required: true }), names: (status) => status.signals },
  prices: { make: () => h("select", { required: true }), names: (status) => status.prices },
  steps: { make: () => h("textarea", { rows: 4, required: true, placeholder: "0 -100\n15 50" }), read: stepsOf, write: (steps) => linesOf(steps, kilowatts) },
  group_steps: {
    make: () => h("textarea", { rows: 4, required: true, placeholder: "0 street-1=-20 street-2=10\n15 street-1=5" }),
    read: groupStepsOf,
    write: (steps) => linesOf(steps, (byGroup) => Object.entries(byGroup).map(([group, watts]) => `${group}=${kilowatts(watts)}`).join(" ")),
  },
  timezone: { make: () => h("input", { required: true, value: fleetZone() }) },
};

export function serviceForm({ kind, fields }) {
  const inputs = fields.map((declared) => {
    const control = CONTROLS[declared.control];
    return { declared, control, element: control.make(declared) };
  });
  return {
    element: h("fieldset", { name: kind }, inputs.map(({ declared, element }) => field(declared.label, element))),

    // An empty input is left out, so the controller uses that field's default.
    // An edit or a copy keeps the fields of `before` that the form does not show.
    service(before = {}) {
      const hidden = before.kind === kind ? Object.entries(before).filter(([name]) => !fields.some((shown) => shown.name === name)) : [];
      const emptied = inputs.filter(({ declared, element }) => element.value === "" && before[declared.name] != null && before.kind === kind);
      const filled = inputs.filter(({ element }) => element.value !== "");
      const values = filled.map(({ declared, control, element }) => [declared.name, control.read?.(element.value, declared) ?? element.value]);
      const defaults = emptied.map(({ declared }) => [declared.name, declared.default]);
      return { kind, ...Object.fromEntries([...hidden, ...defaults, ...values]) };
    },

    fill(service) {
      for (const { declared, control, element } of inputs) {
        const value = service[declared.name];
        element.value = value == null ? "" : (control.write?.(value, declared) ?? value);
      }
    },

    update(status) {
      for (const { control, element } of inputs) {
        if (control.names) show(element, control.names(status).map((name) => h("option", { value: name }, name)));
      }
    },

    // `path` is the field that an error names, such as "service.steps.0.power_w".
    inputFor: (path) => inputs.find(({ declared }) => declared.name === path.split(".")[1])?.element,
  };
}

// Scaling leaves noise in the last digits: 7 * 0.01 is 0.07000000000000001.
const rounded = (number) => Number(number.toPrecision(12));

function numberInput(declared) {
  const typed = (value) => (value == null ? null : rounded(value / declared.scale));
  const step = declared.whole_number ? typed(1) : "any";
  return h("input", { type: "number", step, required: declared.required, value: typed(declared.default), min: typed(declared.minimum), max: typed(declared.maximum) });
}

function choiceInput(declared) {
  const select = choice({}, declared.choices.map(({ value, label }) => [value, label]));
  for (const option of select.options) option.defaultSelected = option.value === String(declared.default);
  return select;
}

const kilowatts = (watts) => rounded(watts / 1000);
const linesOf = (steps, powerText) => steps.map((step) => `${rounded(step.after_s / 60)} ${powerText(step.power_w)}`.trim()).join("\n");

// `powerOf` takes the words of a line after its minutes, and gives null if they are wrong.
function parsedSteps(text, name, example, powerOf) {
  const lines = text.replaceAll("−", "-").split("\n");
  return lines.flatMap((line, index) => {
    if (!line.trim()) return [];
    const [minutes, ...words] = line.trim().split(/\s*[\s,;]\s*/);
    const step = { after_s: 60 * numberOf(minutes), power_w: powerOf(words) };
    if (Number.isFinite(step.after_s) && step.power_w != null) return [step];
    throw Object.assign(new Error(`Line ${index + 1} should be ${example}`), { field: `service.${name}` });
  });
}

const numberOf = (text) => (text ? Number(text) : NaN);
const wattsOf = (text) => (Number.isFinite(numberOf(text)) ? 1000 * numberOf(text) : null);

function stepsOf(text, { name }) {
  return parsedSteps(text, name, "two numbers, as in: 15 -2.5", (words) => (words.length === 1 ? wattsOf(words[0]) : null));
}

function groupStepsOf(text, { name }) {
  return parsedSteps(text, name, "the minutes, and then each group's power, as in: 15 street-1=-2.5", (words) => {
    const pairs = words.map((word) => word.split("=")).map(([group, kw]) => [group, wattsOf(kw)]);
    return pairs.some(([, watts]) => watts == null) ? null : Object.fromEntries(pairs);
  });
}
