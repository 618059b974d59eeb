// The part of the program form that belongs to one kind of program, built from what the API says of that kind.

import { choice, field, h, show } from "./dom.js";

// For each control that a kind can declare: how to make its input, and how to turn what was typed into a value.
const CONTROLS = {
  number: { make: numberInput, read: (text, { scale }) => rounded(Number(text) * scale) },
  text: { make: (declared) => h("input", { required: declared.required, value: declared.default }) },
  choice: { make: choiceInput, read: (text, { choices }) => choices.find(({ value }) => String(value) === text).value },
  signal: { make: () => h("select", { required: true }), names: (status) => status.signals },
  prices: { make: () => h("select", { required: true }), names: (status) => status.prices },
  steps: { make: () => h("textarea", { rows: 4, required: true, placeholder: "0 -100\n15 50" }), read: stepsOf },
  timezone: { make: () => h("input", { required: true, value: Intl.DateTimeFormat().resolvedOptions().timeZone }) },
};

export function serviceForm({ kind, fields }) {
  const inputs = fields.map((declared) => {
    const control = CONTROLS[declared.control];
    return { declared, control, element: control.make(declared) };
  });
  return {
    element: h("fieldset", { name: kind }, inputs.map(({ declared, element }) => field(declared.label, element))),

    // An empty input is left out, so the controller uses that field's default.
    service() {
      const filled = inputs.filter(({ element }) => element.value !== "");
      const values = filled.map(({ declared, control, element }) => [declared.name, control.read?.(element.value, declared) ?? element.value]);
      return { kind, ...Object.fromEntries(values) };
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

function stepsOf(text, { name }) {
  const lines = text.replaceAll("−", "-").split("\n");
  return lines.flatMap((line, index) => (line.trim() ? [stepOf(line, index + 1, name)] : []));
}

function stepOf(line, number, name) {
  const numbers = line.trim().split(/\s*[\s,;]\s*/).map((text) => (text ? Number(text) : NaN));
  if (numbers.length !== 2 || !numbers.every(Number.isFinite)) {
    throw Object.assign(new Error(`Line ${number} should be two numbers, as in: 15 -2.5`), { field: `service.${name}` });
  }
  return { after_s: 60 * numbers[0], power_w: 1000 * numbers[1] };
}
