// Building blocks. Text only ever enters the page as text nodes, so nothing from a unit or a user can be markup.

import { mayAct } from "./api.js";

export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

// Changes only what differs, so that focus, a selection and a click in progress survive each update.
// An element with a handler needs a data-key that says what the handler does.
export function show(parent, ...children) {
  patch(parent, h("div", {}, ...children));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(node);
    else if (present.nodeName !== node.nodeName || present.dataset?.key !== node.dataset?.key) present.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) {
      if (present.data !== node.data) present.data = node.data;
    } else {
      for (const { name } of [...present.attributes]) if (!node.hasAttribute(name)) present.removeAttribute(name);
      for (const { name, value } of node.attributes) {
        if (name === "style") present.style.cssText = value; // as an attribute, the page's policy forbids it
        else if (present.getAttribute(name) !== value) present.setAttribute(name, value);
      }
      patch(present, node);
    }
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

export const panel = (title, size, ...children) => h("section", { class: `panel ${size}` }, h("h2", {}, title), ...children);

export const figure = (label, value, note, attention = false) =>
  h("div", { class: "panel figure" }, h("span", {}, label), h("strong", { class: attention && "attention" }, value), h("span", {}, note));

export const facts = (pairs) => h("dl", {}, pairs.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

export const field = (label, control, attributes = {}) => h("label", attributes, label, control);

export const choice = (attributes, options) =>
  h("select", attributes, options.map(([value, label]) => h("option", { value }, label)));

export const action = (label, key, onclick, attributes = {}) =>
  h("button", { type: "button", "data-key": key, onclick, disabled: !mayAct(), title: mayAct() ? null : "Only an operator can do this", ...attributes }, label);

// Each column is { title, cell(row), kind (its CSS classes), head (more attributes for its heading) }.
export function table(columns, rows, empty, kind = null) {
  if (!rows.length) return h("p", { class: "soft" }, empty);
  const head = columns.map((column) => h("th", { class: column.kind, scope: "col", ...column.head }, column.title));
  const body = rows.map((row) => h("tr", {}, columns.map((column) => h("td", { class: column.kind }, column.cell(row)))));
  return h("div", { class: "scroll" }, h("table", { class: kind }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}
