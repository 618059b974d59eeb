import { act, get, query, seesHouseholds } from "../api.js";
import { action, choice, field, h, panel, show, table } from "../dom.js";
import { STATES, TROUBLE, WITHHELD, count, duration, percent, power, state } from "../format.js";

const PAGE = 25;
const MOST_GROUPS = 50;
const PRIVATE_SORTS = ["soc", "setpoint_w", "power_w"];

// The controller searches, sorts and pages, so the page holds 25 rows however large the fleet is.
export default function fleet(parameters) {
  const wanted = { search: "", state: "", device_class: "", sort: "id", descending: "", offset: 0, ...Object.fromEntries(parameters) };
  const maySort = (key) => seesHouseholds() || !PRIVATE_SORTS.includes(key);
  if (!maySort(wanted.sort)) wanted.sort = "id";
  const [units, groups] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const filters = h(
    "form",
    { class: "row", role: "search", onsubmit: (event) => event.preventDefault(), oninput: ({ target }) => change({ [target.name]: target.value }) },
    field("Search", h("input", { name: "search", type: "search", maxlength: 130, placeholder: "Group, unit or profile" })),
    field("State", choice({ name: "state" }, [["", "Any"], ...Object.entries(STATES)])),
    field("Class", choice({ name: "device_class" }, [["", "Any"], ...["continuous", "stepped", "monitor"].map((name) => [name, name])])),
  );
  for (const control of filters.elements) control.value = wanted[control.name];
  let asked = 0;

  function change(changes) {
    Object.assign(wanted, { offset: 0 }, changes);
    history.replaceState(null, "", `#/fleet?${query(wanted)}`);
    update().catch(() => {}); // the next poll reports it
  }

  function sortable(title, key, kind, cell) {
    if (!maySort(key)) return { title, kind, cell };
    const order = wanted.sort === key ? (wanted.descending ? "descending" : "ascending") : null;
    const sort = () => change({ sort: key, descending: wanted.sort === key && !wanted.descending ? "true" : "" });
    return { title: h("button", { type: "button", "data-key": key, onclick: sort }, title), head: { "aria-sort": order }, kind, cell };
  }

  async function update() {
    const mine = ++asked;
    const [page, allGroups] = await Promise.all([get("units", { ...wanted, limit: PAGE }), get("groups")]);
    if (mine !== asked) return;
    const offset = Number(wanted.offset);
    if (offset && offset >= page.total) return change({});
    const turn = (label, by, disabled) =>
      h("button", { type: "button", "data-key": label, disabled, onclick: () => change({ offset: Math.max(Number(wanted.offset) + by, 0) }) }, label);
    const columns = [
      sortable("Unit", "id", "tight", (unit) => h("a", { href: `#/unit/${unit.group}/${unit.id}` }, unit.id)),
      { title: "Group", kind: "wide-only", cell: (unit) => unit.group },
      { title: "Device", kind: "wide-only", cell: (unit) => `${unit.profile} (${unit.device_class})` },
      sortable("State", "state", null, (unit) => state(unit.state)),
      sortable("SOC", "soc", "number", (unit) => percent(unit.soc)),
      sortable("Setpoint", "setpoint_w", "number wide-only", setpoint),
      sortable("Power", "power_w", "number", (unit) => power(unit.power_w)),
      sortable("Last heard", "heard_s_ago", "number wide-only", (unit) => (unit.heard_s_ago == null ? "not yet" : `${duration(unit.heard_s_ago)} ago`)),
    ];
    show(
      units,
      table(columns, page.units, "No unit matches."),
      page.total > 0 &&
        h(
          "div",
          { class: "row apart" },
          h("span", { class: "soft" }, `${offset + 1} to ${offset + page.units.length} of ${count(page.total, "unit")}`),
          h("span", { class: "row" }, turn("Previous", -PAGE, offset === 0), turn("Next", PAGE, offset + PAGE >= page.total)),
        ),
    );
    const matching = allGroups.filter((group) => group.name.includes(wanted.search.trim().toLowerCase().split("/")[0]));
    show(
      groups,
      table(GROUP_COLUMNS, matching.slice(0, MOST_GROUPS), "No group matches.", "cards"),
      matching.length > MOST_GROUPS && h("p", { class: "soft" }, `${matching.length - MOST_GROUPS} more. Search to find one.`),
    );
  }

  return { update, parts: [panel("Units", "", filters, units), panel("Groups", "", groups)] };
}

function setpoint({ setpoint_w: watts, unconfirmed_for_s: doubtS, unconfirmed_w: doubtW }) {
  if (watts === WITHHELD) return WITHHELD;
  return doubtS == null ? power(watts) : h("span", { class: "attention" }, doubtW == null ? "unknown" : `maybe ${power(doubtW)}`);
}

export function serviceSwitch(path, name, inService) {
  const label = inService ? "Take out of service" : "Put back in service";
  return action(label, `${path}:${inService}`, () => act("PUT", `${path}/service`, { in_service: !inService }), { "aria-label": `${label}: ${name}` });
}

const GROUP_COLUMNS = [
  { title: "Group", kind: "tight", cell: (group) => h("a", { href: `#/fleet?search=${group.name}/` }, group.name) },
  {
    title: "Units",
    kind: "whole",
    cell: (group) =>
      Object.keys(STATES)
        .filter((name) => group.units[name])
        .flatMap((name, index) => [index ? ", " : "", h("span", { class: TROUBLE.includes(name) && "attention" }, `${group.units[name]} ${STATES[name].toLowerCase().replace("its ", "")}`)]),
  },
  { title: "", kind: "number", cell: (group) => serviceSwitch(`groups/${group.name}`, group.name, group.in_service) },
];
