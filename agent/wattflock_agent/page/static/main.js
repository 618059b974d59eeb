// Asks the Pi for its status every two seconds, and shows the view that fits the answer.

import { showHome } from "./home.js";
import { languages, preferredLanguage, useLanguage } from "./language.js";
import { $, Refusal, act, ask, element, onSubmit } from "./page.js";
import { showSettings } from "./settings.js";
import { showSetup } from "./setup.js";

let asked = 0;

function view(name) {
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== name;
}

async function refresh() {
  const number = ++asked;
  const status = await ask("status").catch((error) => error);
  if (number !== asked) return; // a newer answer is on its way
  const unpaired = status instanceof Refusal && status.status === 401;
  const unreachable = status instanceof Error && !unpaired;
  $("#unreachable").hidden = !unreachable;
  $("#home").classList.toggle("stale", unreachable);
  if (unreachable) return;
  view(unpaired ? "pairing" : status.setup ? "setup" : "home");
  $("#unit").textContent = status.unit ?? "";
  if (status.setup) {
    showSetup(status);
  } else if (!unpaired) {
    showHome(status);
    showSettings(status);
  }
}

async function speak(code) {
  await useLanguage(code);
  for (const button of $("#languages").children) button.setAttribute("aria-pressed", button.lang === code);
  for (const outcome of document.querySelectorAll(".outcome")) outcome.replaceChildren();
}

async function pairByLink() {
  const code = new URLSearchParams(location.hash.slice(1)).get("code");
  if (!code) return;
  history.replaceState(null, "", location.pathname);
  const paired = await ask("status").catch(() => null); // then the code is left for another phone
  if (!paired) await act($("#pair"), async () => void (await ask("pair", { code })));
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(keepRefreshing, 2000);
  }
}

for (const [code, name] of Object.entries(languages)) {
  const onclick = async () => {
    localStorage.setItem("language", code);
    await speak(code);
    await refresh();
  };
  $("#languages").append(element("button", { lang: code, onclick }, name));
}
onSubmit($("#pair"), async ({ code }) => void (await ask("pair", { code: code.value })));
addEventListener("acted", refresh);
addEventListener("hashchange", pairByLink);
document.addEventListener("visibilitychange", refresh);

await speak(preferredLanguage());
await pairByLink();
keepRefreshing();
