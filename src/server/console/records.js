// Searching the recorded calls.

import { request } from "./api.js";
import { board } from "./board.js";
import { byId, el, field, named, on, setText } from "./dom.js";
import { areaOf, tag, titleOf } from "./overview.js";
import { clock, endWords } from "./words.js";

const PAGE = 50;

let query = new URLSearchParams();

/** @param {Recorded} record */
function row(record) {
  const started = new Date(record.started).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  const href = `/v1/records/${encodeURIComponent(record.name)}/report.html`;
  const area = el("span.faint", {}, ` ${areaOf(record.call).replace(" · ", "")} `);
  return el(
    "tr",
    {},
    el("td", {}, started),
    el("td", {}, el("b", {}, named(titleOf(record.call))), area, record.emergency && tag("emergency", "EMERGENCY")),
    el("td", {}, clock(record.duration_ms)),
    el("td", {}, named(record.originator || "")),
    el("td.faint", {}, record.reason ? endWords(record.reason) : board.calls.has(record.call) ? "on-going" : "cut short"),
    // In a tab of its own, since leaving the page would leave the call.
    el("td", {}, el("a", { href, target: "_blank", "aria-label": `Open the report of ${titleOf(record.call)}, ${started}` }, "Open")),
  );
}

async function fetchPage() {
  const asked = query;
  /** @type {{ records: Recorded[], warnings?: string[] }} */
  const { records, warnings = [] } = await request("GET", `/v1/records?${asked}`);
  if (asked !== query) return;
  const list = byId("record-list");
  if (!asked.has("before")) list.replaceChildren();
  list.append(...records.map(row));
  byId("record-table").hidden = list.children.length === 0;
  byId("more-records").hidden = records.length < PAGE;
  const none = board.session.records ? "No record fits." : "Calls are not being recorded. Set `folder` under [record] in the configuration.";
  setText("record-note", warnings.length > 0 ? `Not complete: ${warnings.join("; ")}.` : list.children.length === 0 ? none : "");
  query = new URLSearchParams(asked);
  if (records.length > 0) query.set("before", records[records.length - 1].name);
}

export function search() {
  query = new URLSearchParams({ limit: String(PAGE) });
  for (const end of ["from", "until"]) {
    const time = field(`search-${end}`).value;
    if (time) query.set(end, new Date(time).toISOString());
  }
  const group = field("search-group").value.trim();
  if (group) query.set("group", group);
  if (field("search-emergency").checked) query.set("emergency", "true");
  return fetchPage();
}

export function wire() {
  on("search", "submit", search);
  on("more-records", "click", fetchPage);
}
