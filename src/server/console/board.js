// What the bridge has now. Events say which calls to fetch again, so nothing here can drift from the truth.

import { isRefusal, pathOf, request } from "./api.js";
import { pause } from "./dom.js";
import { deedWords } from "./words.js";

/** Lines' figures have no events, and an answer also shows that the bridge is there. */
const LIST_EVERY_MS = 2500;
const REGISTER_EVERY_MS = 30000;
/** With more calls than this to fetch, the list is quicker. */
const MOST_SINGLY = 8;
const PEOPLE_SHOWN = 100;
const LOG_LINES = 40;
const PERIODIC = ["uplink-busy", "emergency-indication", "notification"];

export const board = {
  /** @type {Session} */
  session: { needs_token: false, records: false },
  /** @type {Map<string, Call>} */
  calls: new Map(),
  /** @type {Map<string, Group>} */
  groups: new Map(),
  /** @type {Map<string, CallEvent[]>} Newest first. */
  logs: new Map(),
  /** @type {string[]} */
  warnings: [],
  /** @type {string | undefined} The call or group in the panel. */
  chosen: undefined,
  /** @type {Call | undefined} With more of its participants. */
  detail: undefined,
  isOnline: true,
};

/** @type {Array<() => void>} */
const watchers = [];
/** @type {Array<(event: CallEvent) => void>} */
const followers = [];
/** @type {Set<string>} */
const stale = new Set();
/** @type {Set<string>} Since this round of requests began. An answer that is on its way must not bring them back. */
const released = new Set();
/** @type {EventSource | undefined} */
let stream;
/** @type {((value?: unknown) => void) | undefined} */
let wake;
let listDue = 0;
let registerDue = 0;
let isChangeTold = true;
let run = 0;

/** @param {() => void} watcher */
export function watch(watcher) {
  watchers.push(watcher);
}

/** @param {(event: CallEvent) => void} follower */
export function follow(follower) {
  followers.push(follower);
}

/** Not by animation frame: a tab in the background must still raise the alarm. */
export function changed() {
  if (!isChangeTold) return;
  isChangeTold = false;
  queueMicrotask(() => {
    isChangeTold = true;
    watchers.forEach((watcher) => watcher());
  });
}

/** @param {string} id */
export function refresh(id) {
  stale.add(id);
  if (wake) wake();
}

/** @param {string} id */
export function choose(id) {
  board.chosen = id;
  board.detail = undefined;
  if (board.calls.has(id)) refresh(id);
  changed();
}

/** @param {CallEvent} event */
function take(event) {
  if (event.event === "missed") listDue = 0;
  if (!event.call || event.repeated || PERIODIC.includes(event.event)) return;
  if (deedWords(event) || event.event === "call-released") {
    board.logs.set(event.call, [event, ...(board.logs.get(event.call) || [])].slice(0, LOG_LINES));
  }
  if (event.event === "call-released") {
    board.calls.delete(event.call);
    stale.delete(event.call);
    released.add(event.call);
    changed();
  } else {
    refresh(event.call);
  }
  followers.forEach((follower) => follower(event));
}

function listen() {
  if (stream && stream.readyState !== EventSource.CLOSED) return;
  stream = new EventSource("/v1/events");
  stream.onmessage = (message) => take(JSON.parse(message.data));
  stream.onopen = stream.onerror = () => {
    listDue = 0;
    if (wake) wake();
  };
}

function stopListening() {
  if (stream) stream.close();
}

/** @param {string} id */
async function fetchCall(id) {
  const isChosen = id === board.chosen;
  try {
    /** @type {Call} */
    const call = await request("GET", `${pathOf(id)}?others=${isChosen ? PEOPLE_SHOWN : 0}`);
    if (released.has(id)) return;
    board.calls.set(id, call);
    if (isChosen && id === board.chosen) board.detail = call;
  } catch (problem) {
    // A call that is between two anchors is fetched again with the list.
    if (isRefusal(problem, "no-call")) board.calls.delete(id);
  }
}

async function fetchList() {
  const [list, health] = await Promise.all([request("GET", "/v1/calls?others=0"), request("GET", "/healthz")]);
  // A call that is between two anchors stays as it was last seen.
  const moving = [...board.calls.values()].filter((call) => (list.unreachable || []).includes(call.id));
  board.calls = new Map([...moving, ...list.calls].filter((call) => !released.has(call.id)).map((call) => [call.id, call]));
  board.warnings = health.status === "ok" ? health.warnings : ["this node is shutting down", ...health.warnings];
  for (const id of board.logs.keys()) {
    if (!board.calls.has(id) && id !== board.chosen) board.logs.delete(id);
  }
  if (board.chosen !== undefined && board.calls.has(board.chosen)) await fetchCall(board.chosen);
}

async function fetchRegister() {
  board.session = await request("GET", "/v1/session");
  const { groups } = await request("GET", "/v1/groups");
  board.groups = new Map(groups.map((/** @type {Group} */ group) => [group.reference, group]));
}

async function fetchWhatIsDue() {
  const ids = [...stale];
  stale.clear();
  released.clear();
  if (performance.now() >= registerDue) {
    await fetchRegister();
    registerDue = performance.now() + REGISTER_EVERY_MS;
  }
  listen();
  if (performance.now() >= listDue || ids.length > MOST_SINGLY) {
    listDue = performance.now() + LIST_EVERY_MS;
    await fetchList();
  } else {
    await Promise.all(ids.map(fetchCall));
  }
}

/** One round of requests at a time, so that no old answer overtakes a new one. */
export async function start() {
  const own = ++run;
  listDue = registerDue = 0;
  while (own === run) {
    const started = performance.now();
    try {
      await fetchWhatIsDue();
      board.isOnline = true;
    } catch (_) {
      board.isOnline = false;
      listDue = registerDue = 0;
      stopListening();
    }
    if (own !== run) break;
    changed();
    // A large bridge gets as long a rest as the round has taken.
    await pause(board.isOnline ? Math.min(performance.now() - started, 1000) : 1000);
    if (stale.size === 0) await Promise.race([pause(listDue - performance.now()), new Promise((resolve) => (wake = resolve))]);
  }
}

export function stop() {
  run++;
  stopListening();
  Object.assign(board, { calls: new Map(), groups: new Map(), logs: new Map(), warnings: [], chosen: undefined, isOnline: true });
  changed();
}
