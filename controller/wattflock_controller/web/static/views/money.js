import { act, call, get, mayAct, query, seesHouseholds } from "../api.js";
import { action, choice, field, h, panel, show, table } from "../dom.js";
import { WITHHELD, count, money } from "../format.js";
import { period, when } from "../time.js";

const UPLOAD_TIMEOUT_MS = 120000;

const UPLOAD_COLUMNS = [
  { title: "Name", kind: "tight", cell: ([name]) => h("strong", {}, name) },
  { title: "Holds", cell: ([, series]) => `${series.kind}: ${series.name} (${series.layout})` },
  { title: "Covers", kind: "whole", cell: ([, series]) => `${count(series.rows, "row")}${series.start ? `, ${period(series.start, series.end)}` : ""}` },
  { title: "Range", cell: ([, series]) => (series.min === WITHHELD ? WITHHELD : `${series.min.toFixed(2)} to ${series.max.toFixed(2)} ${series.unit ?? ""}`) },
  { title: "Notes", kind: "whole", cell: ([, series]) => (series.notes === WITHHELD ? WITHHELD : series.notes.join(" ")) },
  { title: "", kind: "number", cell: ([name]) => action("Delete", name, () => confirm(`Delete “${name}”?`) && act("DELETE", `series/${name}`), { "aria-label": `Delete ${name}` }) },
];

function settlementColumns(rows) {
  const replaced = (row) => rows.some((other) => other.start === row.start && other.revision > row.revision);
  const link = (row, form, label) => h("a", { href: `api/v1/settlements/${row.id}/index.${form}`, target: "_blank" }, label);
  return [
    { title: "Period", kind: "whole", cell: (row) => h("span", { class: replaced(row) && "soft" }, period(row.start, row.end)) },
    { title: "Revision", cell: (row) => `revision ${row.revision}${replaced(row) ? ", replaced" : row.revision > 1 ? ", a correction" : ""}` },
    { title: "Made", kind: "wide-only", cell: (row) => when(row.created) },
    { title: "Revenue", kind: "number", cell: (row) => money(row.revenue_cents, row.currency) },
    { title: "To owners", kind: "number wide-only", cell: (row) => money(row.owners_cents, row.currency) },
    { title: "", kind: "number", cell: (row) => (seesHouseholds() ? [link(row, "html", "Statements"), " · ", link(row, "csv", "CSV")] : `Statements: ${WITHHELD}`) },
  ];
}

export default function moneyView() {
  const [settlements, uploads, problem] = [h("div"), h("div"), h("p", { class: "problem whole", role: "alert" })];
  const send = h("button", { class: "primary", disabled: !mayAct() }, "Upload");
  const form = h(
    "form",
    { class: "row", onsubmit: upload },
    field("File", h("input", { name: "file", type: "file", required: true })),
    field("Name (a-z, 0-9, _ and -)", h("input", { name: "name", required: true, pattern: "[a-z0-9_\\-]{1,64}" })),
    field("Zone, node or column", h("input", { name: "select", placeholder: "if it has several" })),
    field("Time zone", h("input", { name: "timezone", placeholder: "if it names none" })),
    field("Dates", choice({ name: "day_first" }, [["", "As the file shows"], ["true", "Day first"], ["false", "Month first"]])),
    field("Unit of the values", h("input", { name: "unit", placeholder: "if it names none" })),
    field("Stamps mark the", choice({ name: "stamps" }, [["", "As the file shows"], ["start", "Start"], ["end", "End"]])),
    field("Running total", choice({ name: "running_total" }, [["", "As the file shows"], ["true", "Yes"], ["false", "No"]])),
    field("Decimal mark", choice({ name: "decimal_mark" }, [["", "As the file shows"], ["point", "Point"], ["comma", "Comma"]])),
    send,
    problem,
  );

  async function upload(event) {
    event.preventDefault();
    const { file, name, ...options } = Object.fromEntries(new FormData(form));
    [send.disabled, send.textContent, problem.textContent] = [true, "Reading…", ""];
    try {
      await call("PUT", `series/${name}?${query(options)}`, file, UPLOAD_TIMEOUT_MS);
      form.reset();
    } catch (error) {
      problem.textContent = `${error.message}.`;
    }
    [send.disabled, send.textContent] = [false, "Upload"];
  }

  async function update() {
    show(uploads, table(UPLOAD_COLUMNS, Object.entries(await get("series")), "Nothing has been uploaded.", "cards"));
    await get("settlements").then(
      (rows) => show(settlements, table(settlementColumns(rows), rows, "None yet. The command wattflock settle makes them.", "cards")),
      (error) => show(settlements, h("p", { class: "attention" }, error.message)),
    );
  }

  return { update, parts: [panel("Settlements", "", settlements), panel("Prices, loads and signals for programs", "", uploads, form)] };
}
