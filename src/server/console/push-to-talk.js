// The seat's bar and its key. Whatever could hide a key going up lets go of it.

import { pathOf } from "./api.js";
import { board, changed } from "./board.js";
import { byId, field, on, setText, tell } from "./dom.js";
import { titleOf } from "./overview.js";
import * as seats from "./seat.js";

/** A screen reader can only click, so its click holds the key down: until the next, and at most this long. */
const LATCH_MS = 30000;
const SIGN_OF_LIFE_MS = 250;
const WATCHDOG = "/console/watchdog.js";
const ROLES = { dispatcher: "Dispatcher", subscriber: "Radio", listener: "Listener", cell: "Cell" };
const STATES = { connecting: "Connecting…", connected: "Connected", lost: "Connection lost. Trying again…" };

/** @type {number | undefined} */
let latch;

function press() {
  if (seats.seat) seats.seat.press(/** @type {Priority} */ (field("talk-priority").value));
}

function letGo() {
  clearTimeout(latch);
  if (seats.seat) seats.seat.letGo();
}

/** @param {KeyboardEvent} event */
function isTalkKey({ key, target }) {
  if (!seats.seat || !seats.seat.microphone || !(target instanceof Element)) return false;
  return key === " " ? !target.closest("input, #devices") : key === "Enter" && target === byId("talk");
}

export function draw() {
  const seat = seats.seat;
  byId("seat").hidden = !seat;
  if (!seat) return;
  const { name, role } = seat.joiner;
  const call = board.calls.get(seat.call);
  const own = call && call.participants.find((it) => it.name === name);
  const refusal = seat.isPressed ? seat.refusal || (own && own.muted ? "You have been muted." : "") : "";
  const isHeard = seat.isPressed && refusal === "" && (role === "dispatcher" || Boolean(own && own.talking));
  setText("seat-title", `${ROLES[role]} in ${titleOf(seat.call)}`);
  const state = role !== "listener" && !seat.microphone ? "Waiting for the microphone. Allow it if the browser asks." : STATES[seat.state];
  setText("seat-state", refusal || (own && own.muted ? "You have been muted." : state));
  const isTyping = document.activeElement instanceof HTMLInputElement;
  setText("talk-hint", isTyping ? "Hold this; the space bar is typing" : "Hold this or the space bar");
  setText("talk-words", refusal ? "Not heard" : isHeard ? "Talking" : seat.isPressed ? "Wait…" : "Push to talk");
  byId("seat").classList.toggle("is-down", seat.state === "lost" || refusal !== "");
  const key = field("talk");
  const wasDisabled = key.disabled;
  key.hidden = byId("seat-microphone").hidden = role === "listener";
  key.disabled = seat.state !== "connected";
  key.className = refusal ? "is-refused" : isHeard ? "is-heard" : "";
  key.setAttribute("aria-pressed", String(seat.isPressed));
  byId("seat-priority").hidden = role !== "subscriber";
  // The button that took the seat has gone, and with it the focus.
  if (wasDisabled && !key.disabled && document.activeElement === document.body) key.focus();
}

function startWatchdog() {
  const policy = window.trustedTypes && window.trustedTypes.createPolicy("watchdog", { createScriptURL: () => WATCHDOG });
  const watchdog = new Worker(policy ? policy.createScriptURL(WATCHDOG) : WATCHDOG);
  setInterval(() => {
    const seat = seats.seat;
    watchdog.postMessage(seat && seat.isPressed ? pathOf(seat.call, seat.joiner.name) : null);
  }, SIGN_OF_LIFE_MS);
  watchdog.onmessage = () => {
    letGo();
    if (seats.seat && seats.seat.link) seats.seat.link.close();
    tell("The page hung while you were talking, so the key was let go.");
  };
}

export function wire() {
  startWatchdog();
  const key = byId("talk");
  key.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    key.setPointerCapture(event.pointerId);
    press();
  });
  for (const kind of ["pointerup", "pointercancel", "lostpointercapture"]) key.addEventListener(kind, letGo);
  key.addEventListener("contextmenu", (event) => event.preventDefault());
  key.addEventListener("click", (event) => {
    if (event.detail !== 0 || !seats.seat) return;
    if (seats.seat.isPressed) return letGo();
    press();
    latch = setTimeout(letGo, LATCH_MS);
  });
  addEventListener("keydown", (event) => {
    if (!isTalkKey(event)) return;
    event.preventDefault();
    if (!event.repeat) press();
  });
  addEventListener("keyup", (event) => {
    if (isTalkKey(event)) event.preventDefault();
    // On a Mac, no other key is seen to go up while Command is down.
    if ([" ", "Enter", "Meta"].includes(event.key)) letGo();
  });
  for (const kind of ["blur", "offline", "contextmenu"]) addEventListener(kind, (event) => event.defaultPrevented || letGo());
  document.addEventListener("visibilitychange", letGo);
  for (const kind of ["focusin", "focusout"]) addEventListener(kind, () => seats.seat && setTimeout(changed));
  on("leave", "click", () => seats.leave());
}
