// The list of on-going calls, and of the groups that have none.

import { board, changed, choose } from "./board.js";
import { byId, el, field, named, on, setText, update } from "./dom.js";
import { clock, counted, listed, troubleWords } from "./words.js";

/** eMLPP levels, highest first. */
const LEVELS = ["a", "b", "0", "1", "2", "3", "4"];
const MOST_CALLS = 200;
const MOST_GROUPS = 60;
const MOST_TROUBLES = 3;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

/**
 * @param {string} kind
 * @param {...import("./dom.js").Child} words
 */
export function tag(kind, ...words) {
  return el(`span.tag${kind && `.${kind}`}`, {}, ...words);
}

/** @param {string} id */
export function titleOf(id) {
  const group = board.groups.get(id);
  return group ? `Group ${group.id}` : id;
}

/** @param {string} id */
export function areaOf(id) {
  const group = board.groups.get(id);
  return group && group.area ? `Area ${group.area} · ` : "";
}

/** @param {Call} call */
export function talkerWords({ talker, participants }) {
  const found = talker && participants.find((it) => it.name === talker.who);
  return (found && found.info) || (talker ? talker.who : "");
}

/**
 * Who has the uplink, who is talking and what is wrong, in two lines.
 * @param {Call} call
 */
export function summary(call) {
  const { talker, participants, missing_cells } = call;
  const words = talkerWords(call);
  const troubled = participants.filter((it) => it.troubles);
  const tags = [
    talker && talker.priority !== "normal" && tag(talker.priority, `${talker.priority} priority`),
    talker && tag(talker.muted ? "" : "good", talker.muted ? "talker muted" : "talker unmuted"),
    ...participants.filter((it) => it.role === "dispatcher" && it.talking).map((it) => tag("good", named(it.name), " is talking")),
    missing_cells.length > 0 && tag("warning", `${counted(missing_cells.length, "cell")} missing: `, named(listed(missing_cells, 2))),
    ...troubled.slice(0, MOST_TROUBLES).map((it) => tag("warning", named(it.name), `: ${troubleWords(it).join(", ")}`)),
    troubled.length > MOST_TROUBLES && tag("warning", "more bad lines"),
  ];
  const uplink = talker
    ? el("span", {}, el("b", {}, named(words)), words !== talker.who && el("span.faint", {}, " (", named(talker.who), ")"), " has the uplink")
    : el("span", {}, call.established ? "The uplink is free" : "Waiting for a cell");
  return [uplink, el("span.tags", {}, ...tags)];
}

/** @param {Call} call */
function row(call) {
  const isActive = call.participants.some((it) => it.talking);
  const look = call.emergency ? ".is-emergency" : isActive ? ".is-active" : "";
  const title = el("span.name", {}, named(titleOf(call.id)), " ", call.emergency && tag("emergency", "EMERGENCY"));
  const facts = `${areaOf(call.id)}${call.participant_count.toLocaleString("en")} in call · ${clock(call.at_ms)}`;
  const parts = [el("span", {}, title, el("span.faint", {}, facts)), el("span", {}, ...summary(call))];
  return el("li", { "data-key": call.id }, el(`button.row${look}`, { "aria-current": call.id === board.chosen }, ...parts));
}

/** @param {Group} group */
function tile({ reference, cells }) {
  const parts = [el("span.name", {}, titleOf(reference)), el("span.faint", {}, areaOf(reference) + counted(cells.length, "cell"))];
  return el("li", { "data-key": reference }, el("button.tile", { "aria-current": reference === board.chosen }, ...parts));
}

/**
 * @param {Call} a
 * @param {Call} b
 */
function byUrgency(a, b) {
  const level = (/** @type {Call} */ call) => (call.emergency ? -1 : LEVELS.indexOf(call.call_priority));
  return level(a) - level(b) || inOrder(a.id, b.id);
}

export function draw() {
  const wanted = field("filter").value.trim().toLowerCase();
  const fits = (/** @type {string[]} */ ...texts) => texts.some((text) => text.toLowerCase().includes(wanted));
  // No filter hides an emergency.
  const calls = [...board.calls.values()]
    .filter((call) => call.emergency || fits(call.id, titleOf(call.id), talkerWords(call), call.talker ? call.talker.who : ""))
    .sort(byUrgency);
  const idle = [...board.groups.values()].filter((group) => !board.calls.has(group.reference));
  const groups = idle.filter((group) => fits(group.reference, titleOf(group.reference)));
  const shown = calls.filter((call, index) => call.emergency || index < MOST_CALLS);
  update(byId("call-list"), shown.map(row));
  update(byId("group-list"), groups.slice(0, MOST_GROUPS).map(tile));
  setText("call-count", String(board.calls.size));
  setText("group-count", String(idle.length));
  const more = (/** @type {number} */ count) => (count > 0 ? `${count} more. Search to find them.` : "");
  setText("no-calls", calls.length > 0 ? more(calls.length - shown.length) : wanted ? "No call fits." : "No call is on-going.");
  const noGroups = board.session.dispatcher
    ? "The register lists you in no group."
    : "The register has no groups. Add some to the configuration, or try `vgcs serve --demo`.";
  setText("no-groups", board.groups.size === 0 ? noGroups : more(groups.length - MOST_GROUPS));
}

export function wire() {
  byId("filter").addEventListener("input", changed);
  for (const list of ["call-list", "group-list"]) {
    on(list, "click", (target) => {
      const item = target.closest("li");
      if (!item || item.dataset.key === undefined) return;
      choose(item.dataset.key);
      queueMicrotask(() => byId("panel").focus());
    });
  }
}
