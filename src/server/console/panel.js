// One call or group: who is in it, and what can be done.

import { command, isRefusal, pathOf, request } from "./api.js";
import { board, choose } from "./board.js";
import { byId, confirmed, el, field, named, on, setText, tell, update } from "./dom.js";
import { areaOf, summary, tag, titleOf } from "./overview.js";
import * as seats from "./seat.js";
import { clock, counted, deedWords, endWords, listed, troubleWords } from "./words.js";

const MOST_CELLS_OFFERED = 200;

/** @type {string | undefined} The call or group for which the forms were filled in. */
let prepared;

function isOperator() {
  return board.session.dispatcher === undefined;
}

/**
 * An operator claims every right, and the register has the last word.
 * @param {Role} role
 * @returns {Joiner}
 */
function oneself(role) {
  const name = board.session.dispatcher || field("own-name").value.trim();
  if (name === "") throw new Error("Give your name first.");
  return { name, role, may_send_data: true, ...(isOperator() ? { may_release: true, may_reset_emergency: true } : {}) };
}

/**
 * Some commands need a sender who is in the call. Without a seat, one comes and goes for it.
 * @param {string} id
 * @param {Role} role
 * @param {Record<string, unknown>} body
 */
async function commandAsOneself(id, role, body) {
  const joiner = oneself(role);
  let isGuest = true;
  try {
    await request("POST", `${pathOf(id)}/participants`, joiner);
  } catch (problem) {
    if (!isRefusal(problem, "already-joined")) throw problem;
    isGuest = false;
  }
  try {
    await command(id, { ...body, who: joiner.name });
    isGuest = isGuest && body.do !== "release";
  } finally {
    if (isGuest) await request("DELETE", pathOf(id, joiner.name));
  }
}

/** @type {Record<string, (id: string, who?: string) => Promise<unknown>>} */
const ACTIONS = {
  reset: async (id) =>
    (await confirmed(`Reset the emergency in ${titleOf(id)}?`, "Reset")) && commandAsOneself(id, "listener", { do: "emergency-reset" }),
  release: async (id) =>
    (await confirmed(`Release ${titleOf(id)} for everyone?`, "Release")) &&
    (isOperator() ? request("DELETE", pathOf(id)) : commandAsOneself(id, "dispatcher", { do: "release" })),
  revoke: (id, who) => command(id, { do: "uplink-revoke", who }),
  mute: (id, who) => command(id, { do: "mute-dispatcher", who }),
  unmute: (id, who) => command(id, { do: "unmute-dispatcher", who }),
};

/**
 * Starts the group's call first, if there is none.
 * @param {Joiner} joiner
 * @param {Priority} [priority]
 */
async function join(joiner, priority) {
  const id = board.chosen || "";
  const group = board.groups.get(id);
  tell("");
  const setUp = async () => {
    if (!group || board.calls.has(id)) return false;
    const how = joiner.role === "dispatcher" ? { group: id } : { group: group.id, cell: joiner.cell, priority };
    await request("POST", "/v1/calls", { who: joiner.name, role: joiner.role, ...how });
    return true;
  };
  if (priority) field("talk-priority").value = priority;
  await seats.take(id, joiner, setUp);
}

/** @param {Participant} person */
function personRow(person) {
  const { name, role, muted, talking } = person;
  const isOwn = seats.seat !== undefined && seats.seat.call === board.chosen && seats.seat.joiner.name === name;
  const tags = [
    talking && tag("good", role === "dispatcher" ? "talking" : "uplink"),
    muted && tag("warning", "muted"),
    person.on_hold && tag("", "on hold"),
    ...troubleWords(person).map((words) => tag("warning", words)),
  ];
  const about = [role, person.info, person.cell].filter(Boolean).join(" · ");
  const label = muted ? "Unmute" : "Mute";
  const mute = el("button", { "data-action": label.toLowerCase(), "data-who": name, "aria-label": `${label} ${name}` }, label);
  return el(
    "tr",
    { "data-key": name },
    el("td", {}, el("b", {}, named(name)), isOwn && " (you)", " ", el("span.faint", {}, named(about))),
    el("td", {}, el("span.tags", {}, ...tags)),
    el("td", {}, role === "dispatcher" && isOperator() && mute),
  );
}

/** @param {Call} call */
function people(call) {
  const ranks = ["dispatcher", "subscriber", "listener", "cell"];
  const isPlainCell = (/** @type {Participant} */ it) => it.role === "cell" && !it.troubles;
  // In an order that talking does not change, so that no button moves under the pointer.
  const rows = call.participants
    .filter((it) => !isPlainCell(it))
    .sort((a, b) => ranks.indexOf(a.role) - ranks.indexOf(b.role) || (a.name < b.name ? -1 : 1));
  const cells = call.participants.filter(isPlainCell).map((it) => it.name);
  const unshown = call.participant_count - call.participants.length;
  const note = (/** @type {string} */ words, /** @type {string[]} */ names) =>
    names.length > 0 && el("p.empty", {}, `${words}: `, named(listed(names, 20)));
  return [
    el("h3", {}, counted(call.participant_count, "participant")),
    el("table.people", { "aria-label": "Participants" }, el("tbody", {}, ...rows.map(personRow))),
    note("Cells", cells),
    note("Missing cells", call.missing_cells),
    note("Not answering", call.missing_dispatchers),
    unshown > 0 && el("p.empty", {}, `${unshown.toLocaleString("en")} more are in the call, with nothing wrong.`),
  ];
}

/** @param {CallEvent} event */
function logLine(event) {
  const isNotable = ["data", "emergency-set", "call-released"].includes(event.event);
  const words =
    event.event === "call-released" ? [`The call was ${endWords(event.reason || "")}`] : [named(event.who || "The network"), ` ${deedWords(event)}`];
  const time = new Date(event.time || Date.now()).toLocaleTimeString("en-GB");
  return el(isNotable ? "li.is-notable" : "li", {}, el("time", {}, time), el("span", {}, ...words));
}

/** @param {Call} call */
function actions({ emergency, talker }) {
  return [
    el("button.danger", { "data-key": "release", "data-action": "release" }, "Release call"),
    isOperator() && el("button", { "data-key": "revoke", "data-action": "revoke", "data-who": talker ? talker.who : undefined, disabled: !talker }, "Revoke uplink"),
    emergency && el("button.danger", { "data-key": "reset", "data-action": "reset" }, "Reset emergency"),
  ];
}

/** @param {string} id */
function prepareForms(id) {
  const [group, call] = [board.groups.get(id), board.calls.get(id)];
  const cells = (group ? group.cells : call && call.settings.cells) || [];
  update(byId("radio-cells"), cells.slice(0, MOST_CELLS_OFFERED).map((cell) => el("option", { value: cell })));
  field("radio-cell").value = cells[0] || "";
  // Where dispatchers sign in, an operator who took one's name would lock them out.
  const isFree = (/** @type {string} */ name) => !name.includes(":") && !(call && call.participants.some((it) => it.name === name));
  const listedName = group && !board.session.needs_token && group.initiate.find(isFree);
  field("own-name").value = localStorage.getItem("name") || listedName || "operator";
}

export function draw() {
  const id = board.chosen;
  byId("panel-empty").hidden = id !== undefined;
  byId("panel-body").hidden = id === undefined;
  if (id === undefined) return;
  if (prepared !== id) prepareForms((prepared = id));
  const [group, call, log] = [board.groups.get(id), board.calls.get(id), board.logs.get(id) || []];
  const facts = call ? `level ${call.call_priority} · ${clock(call.at_ms)}` : group ? counted(group.cells.length, "cell") : "";
  update(byId("panel-head"), [
    el("h2", { id: "panel-title" }, named(titleOf(id)), call && call.emergency && tag("emergency", "EMERGENCY")),
    el("p.faint", {}, areaOf(id) + facts, call && call.originator_info && named(` · ${call.originator_info}`)),
    el("div.uplink", {}, ...(call ? summary(call) : [group ? "No call is on-going." : "The call is over."])),
  ]);
  const isSeated = seats.seat !== undefined && seats.seat.call === id && seats.seat.joiner.role !== "listener";
  byId("join").hidden = isSeated || !(call || group);
  byId("join-listener").hidden = !call || (seats.seat !== undefined && seats.seat.call === id);
  setText("join-dispatcher", call ? "Take a dispatcher's seat" : "Start the call");
  setText("join-radio", call ? "Join" : "Start");
  byId("ongoing").hidden = !call;
  if (call) {
    update(byId("panel-actions"), actions(call));
    update(byId("panel-people"), people(board.detail || call));
  }
  update(byId("panel-log"), log.length > 0 ? [el("h3", {}, "Latest events"), el("ul.log", {}, ...log.map(logLine))] : []);
}

export function wire() {
  on("own-name", "change", () => localStorage.setItem("name", field("own-name").value.trim()));
  on("join-dispatcher", "click", () => join(oneself("dispatcher")));
  on("join-listener", "click", () => {
    const { name } = oneself("listener");
    // Several operators may listen under one name.
    return join({ name: isOperator() ? `${name} ${Math.random().toString(36).slice(2, 5)}` : name, role: "listener", may_send_data: true });
  });
  on("join-radio", "click", () => {
    const [name, cell] = [field("radio-name").value.trim(), field("radio-cell").value.trim() || undefined];
    const radio = { name, cell, dedicated: true, priority: "emergency", may_send_data: true };
    return join({ ...radio, role: "subscriber" }, /** @type {Priority} */ (field("radio-priority").value));
  });
  on("ongoing", "click", async ({ dataset: { action, who } }) => {
    if (action === undefined || board.chosen === undefined) return;
    tell("");
    await ACTIONS[action](board.chosen, who);
  });
  on("send-data", "submit", async () => {
    const [id, body] = [board.chosen || "", { do: "send-data", text: field("data-text").value }];
    tell("");
    if (seats.seat && seats.seat.call === id) await command(id, { ...body, who: seats.seat.joiner.name });
    else await (isOperator() ? command(id, body) : commandAsOneself(id, "listener", body));
    field("data-text").value = "";
    if (seats.seat && seats.seat.microphone) byId("talk").focus();
  });
  on("open-call", "submit", async () => {
    const call = await request("POST", "/v1/calls", { id: field("open-call-id").value.trim() });
    board.calls.set(call.id, { ...call, participant_count: 0 });
    field("open-call-id").value = "";
    choose(call.id);
  });
}
