// What every part of the page needs: elements, and requests to the Pi. Text only ever enters as text, never as markup.

import { t } from "./language.js";

export const $ = (selector) => document.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

// A list is replaced only when it has changed, so that a tap in progress is not lost.
export function fill(parent, ...children) {
  if (element("div", {}, ...children).innerHTML !== parent.innerHTML) parent.replaceChildren(...children.filter(Boolean));
}

export const figure = (label, value, note) =>
  element("div", {}, element("dt", {}, label), element("dd", {}, value), note && element("dd", { className: "soft" }, note));

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function ask(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, { ...(body && post), signal: AbortSignal.timeout(body ? 90_000 : 5000) });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer.error);
  return answer;
}

// Runs `work`, which may return a sentence, and shows in the card how it went.
export async function act(card, work) {
  const outcome = card.querySelector(".outcome");
  outcome.classList.remove("failed");
  outcome.textContent = t("working");
  try {
    outcome.textContent = (await work()) ?? "";
  } catch (error) {
    outcome.classList.add("failed");
    const sentence = error instanceof Refusal ? (error.status === 401 ? "pair.wrong" : "refused") : "no_answer";
    const detail = error.status === 422 && element("small", { dir: "ltr", lang: "en" }, error.message);
    fill(outcome, t(sentence), detail);
  }
  dispatchEvent(new Event("acted"));
}

export function onSubmit(form, work) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    act(form, () => work(form.elements));
  });
}
