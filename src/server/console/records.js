// Searching the recorded calls.

import { request } from "./api.js";
import { board, follow } from "./board.js";
import { byId, el, field, named, on, setText, tell } from "./dom.js";
import { areaOf, tag, titleOf } from "./overview.js";
import { clock, endWords } from "./words.js";

const PAGE = 50;
/** The bridge has written a call's end by then. */
const WRITTEN_MS = 1000;

let query = new URLSearchParams();

/** @type {Set<string>} The calls that have a row. Only a call's newest record can be on-going. */
const seen = new Set();

/** @param {Recorded} record */
function row(record) {
  const isOngoing = board.calls.has(record.call) && !seen.has(record.call) && !field("search-until").value;
  seen.add(record.call);
  const started = new Date(record.started).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  const href = `/v1/records/${encodeURIComponent(record.name)}/report.html`;
  const area = el("span.faint", {}, ` ${areaOf(record.call).replace(" · ", "")} `);
  return el(
    "tr",
    { "data-key": record.name },
    el("td", {}, started),
    el("td", {}, el("b", {}, named(titleOf(record.call))), area, record.emergency && tag("emergency", "EMERGENCY")),
    el("td", {}, clock(record.duration_ms)),
    el("td", {}, named(record.originator || "")),
    el("td.faint", {}, record.reason ? endWords(record.reason) : isOngoing ? "on-going" : "cut short"),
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
  if (!asked.has("before")) {
    list.replaceChildren();
    seen.clear();
  }
  list.append(...records.map(row));
  byId("record-table").hidden = list.children.length === 0;
  byId("more-records").hidden = records.length < PAGE;
  const none = board.session.records ? "No record fits." : "Calls are not being recorded. Set `folder` under [record] in the configuration.";
  setText("record-note", warnings.length > 0 ? `Not complete: ${warnings.join("; ")}.` : list.children.length === 0 ? none : "");
  query = new URLSearchParams(asked);
  if (records.length > 0) query.set("before", records[records.length - 1].name);
}

/**
 * Brings the row of a call that has just ended up to date.
 * @param {string} call
 */
async function showEnd(call) {
  if (byId("records").hidden || !seen.has(call)) return;
  /** @type {{ records: Recorded[] }} */
  const { records } = await request("GET", `/v1/records?${new URLSearchParams({ group: call, limit: "1" })}`);
  for (const old of byId("record-list").querySelectorAll("tr")) {
    if (records.length > 0 && old.dataset.key === records[0].name && records[0].reason) old.replaceWith(row(records[0]));
  }
}

export function search() {
  query = new URLSearchParams({ limit: String(PAGE) });
  for (const end of ["from", "until"]) {
    const time = field(`search-${end}`).value;
    if (time) query.set(end, new Date(time).toISOString());
  }
  const group = field("search-group").value.trim().replace(/^group (?=\d+$)/i, "");
  if (group) query.set("group", group);
  if (field("search-emergency").checked) query.set("emergency", "true");
  return fetchPage();
}

export function wire() {
  on("search", "submit", search);
  on("more-records", "click", fetchPage);
  follow(({ event, call }) => event === "call-released" && setTimeout(() => showEnd(call || "").catch(tell), WRITTEN_MS));
}
