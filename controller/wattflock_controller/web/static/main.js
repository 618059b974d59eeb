// The frame: signing in, the one poll that keeps everything live, and the emergency stop.

import { act, call, caller, get, mayAct } from "./api.js";
import { count, unconfirmedPower } from "./format.js";
import { soundIfNeeded, soundIsBlocked, soundIsOn, switchSound } from "./sound.js";
import { clock, setFleetZone, when } from "./time.js";
import alarms from "./views/alarms.js";
import fleet from "./views/fleet.js";
import grid from "./views/grid.js";
import history from "./views/history.js";
import money from "./views/money.js";
import overview from "./views/overview.js";
import programs from "./views/programs.js";
import report from "./views/report.js";
import unit from "./views/unit.js";

const POLL_MS = 1000;
const LOST_AFTER_MS = 4000;
const UNCONFIRMED_AFTER_MS = 8000;
const VIEWS = { "": overview, fleet, unit, grid, programs, report, alarms, history, money };

const $ = (id) => document.getElementById(id);
let view = null; // { parts, update(status) }
let status = null;
let heardAt = 0;
let viewProblem = null;
let unconfirmedSince = null;

function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text; // or a screen reader would repeat each alert every second
}

function setCaller(who) {
  Object.assign(caller, who ?? { name: null, role: null, csrf_token: null });
  $("sign-in").hidden = Boolean(who);
  $("top").hidden = $("foot").hidden = !who;
  $("stop").disabled = $("reset").disabled = !mayAct();
  setText("who", who ? `${who.name} (${who.role})` : "");
  heardAt = Date.now();
  status = null;
  route();
}

function route() {
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [name, ...rest] = path.split("/");
  const known = Object.hasOwn(VIEWS, name) ? name : "";
  view = caller.name ? VIEWS[known](new URLSearchParams(search), ...rest) : null;
  viewProblem = null;
  $("view").replaceChildren(...(view?.parts ?? []));
  for (const link of document.querySelectorAll("nav a")) {
    if (link.hash === `#/${{ unit: "fleet", report: "programs" }[known] ?? known}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  if (view) refresh();
  else $("sign-in").elements.name.focus();
}

async function refresh() {
  try {
    status = await get("status");
    heardAt = Date.now();
    setFleetZone(status.timezone);
  } catch (error) {
    if (error.status === 401 && caller.name) {
      setCaller(null);
      setText("sign-in-problem", "You were signed out. The fleet goes on.");
    }
    return;
  }
  showStatus();
  const updating = view;
  if (!updating || updating.busy) return;
  updating.busy = true;
  // Not awaited: a slow view must not hold up the next look at the status.
  Promise.resolve()
    .then(() => updating.update(status))
    .then(() => null, (error) => error.message)
    .then((problem) => {
      updating.busy = false;
      if (updating === view) viewProblem = problem;
      showFreshness();
    });
}

function showStatus() {
  const stoppedBy = status.emergency_stop_by;
  $("stopped").hidden = !stoppedBy;
  setText("stopped-text", stoppedBy ? `■ Emergency stop, by ${stoppedBy}. No unit is dispatched until it is reset.` : "");
  setText("zone", status.timezone);
  showUnconfirmed();

  // An alarm that has been acknowledged keeps a mark for as long as it stands.
  const unseen = status.alarms.filter((alarm) => !alarm.acknowledged_at).length;
  const marked = status.alarms.length;
  $("alarm-count").hidden = !marked;
  $("alarm-count").classList.toggle("acknowledged", !unseen);
  $("alarm-count").title = `${unseen} not acknowledged, and ${marked - unseen} acknowledged and still standing`;
  setText("alarm-count", `${unseen ? "▲" : "△"}\u00a0${marked}`);
  document.title = `${stoppedBy ? "STOPPED · " : marked ? `(${marked}) ` : ""}wattflock`;
}

// Each release is unconfirmed for a poll. That is worth a banner only in an emergency stop.
function showUnconfirmed() {
  const { unconfirmed_units: units, unconfirmed_w: watts, unconfirmed_until: until } = status;
  unconfirmedSince = units ? (unconfirmedSince ?? Date.now()) : null;
  const shown = units > 0 && (status.emergency_stop_by || Date.now() > unconfirmedSince + UNCONFIRMED_AFTER_MS);
  $("unconfirmed").hidden = !shown;
  setText("unconfirmed", shown ? `▲ Not confirmed: ${count(units, "unit")}, which may still give ${unconfirmedPower(watts)} until ${when(until)}.` : "");
}

// On a timer of its own, so that it also speaks when no answer ever comes.
function showFreshness() {
  if (!caller.name) return;
  const since = status ? `Figures are from ${clock(status.time)}, and are not live.` : "";
  let problem = viewProblem && `${viewProblem}. This view is not live.`;
  if (status && status.age_s > 2 * status.cycle_s + 3) problem = `The controller's cycle has stopped. ${since}`;
  if (Date.now() - heardAt > LOST_AFTER_MS) problem = `Connection lost. ${since} Trying again.`;
  $("lost").hidden = !problem;
  setText("lost", problem ?? "");
  setText("clock", problem ? "Not live" : status ? `Live, ${clock(status.time)}` : "");
  document.body.classList.toggle("stale", Boolean(problem));
  setText("sound", soundIsBlocked() ? "Sound: press to allow" : `Sound: ${soundIsOn() ? "on" : "off"}`);
  soundIfNeeded(Boolean(problem) || status?.alarms.some((alarm) => !alarm.acknowledged_at && !alarm.cleared_at));
}

async function signIn(form) {
  try {
    setCaller(await call("POST", "session", form, 15000));
    setText("sign-in-problem", "");
  } catch (error) {
    setCaller(null);
    setText("sign-in-problem", `${error.message}.`);
  }
}

async function arrive() {
  const key = location.hash.match(/^#key=(.+)/)?.[1];
  if (!key) return setCaller(await get("session").catch(() => null));
  window.history.replaceState(null, "", "#/");
  await signIn({ password: key });
}

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  signIn(Object.fromEntries(new FormData(event.target)));
  event.target.elements.password.value = "";
});
$("sign-out").addEventListener("click", async () => {
  await act("DELETE", "session");
  setCaller(await get("session").catch(() => null));
});
$("stop").addEventListener("click", () => act("POST", "emergency-stop"));
$("reset").addEventListener("click", () => {
  if (confirm("Reset the emergency stop? A program that is within its time will go on at once.")) act("DELETE", "emergency-stop");
});
$("dismiss").addEventListener("click", () => ($("notice").hidden = true));
addEventListener("acted", ({ detail: problem }) => {
  $("notice").hidden = !problem;
  setText("notice-text", problem ?? "");
  refresh();
});
addEventListener("hashchange", () => {
  if (location.hash.startsWith("#key=")) return arrive();
  route();
  scrollTo(0, 0);
  $("view").focus({ preventScroll: true });
});

$("sound").addEventListener("click", switchSound);
setInterval(showFreshness, 500);
await arrive();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  if (caller.name) await refresh();
}
