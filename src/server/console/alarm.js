// The banner and the sound for emergencies. Each rings until it is silenced or joined.

import { board, changed, choose } from "./board.js";
import { context } from "./devices.js";
import { byId, named, on, tell, update } from "./dom.js";
import { areaOf, talkerWords, titleOf } from "./overview.js";
import * as seats from "./seat.js";

const RING_EVERY_MS = 2000;
const TONES_HZ = [880, 660, 880, 660];
const TONE_SECONDS = 0.18;

/** @type {Set<string>} */
const silenced = new Set();
/** @type {Map<string, string>} The emergencies at the latest look, each with whoever raised it. */
const raisers = new Map();
/** Through a player, so that it goes to the chosen speaker. */
const output = context.createMediaStreamDestination();
/** @type {number | undefined} */
let ringing;

function ring() {
  // It must not drown what is being said.
  const peak = seats.seat ? 0.06 : 0.3;
  if (context.state !== "running") return;
  TONES_HZ.forEach((frequency, index) => {
    const start = context.currentTime + index * TONE_SECONDS;
    const [tone, volume] = [new OscillatorNode(context, { frequency }), new GainNode(context, { gain: 0 })];
    volume.gain.setTargetAtTime(peak, start, 0.005);
    volume.gain.setTargetAtTime(0, start + TONE_SECONDS - 0.03, 0.005);
    tone.connect(volume).connect(output);
    tone.start(start);
    tone.stop(start + TONE_SECONDS);
  });
}

function emergencies() {
  const all = [...board.calls.values()].filter((call) => call.emergency);
  return all.sort((a, b) => Number(silenced.has(a.id)) - Number(silenced.has(b.id)) || a.at_ms - b.at_ms);
}

/**
 * The talker's words go with the uplink, and one who has been away must still learn of an emergency.
 * @param {Call[]} all
 */
function remember(all) {
  for (const [id, raiser] of raisers) {
    if (all.some((call) => call.id === id)) continue;
    raisers.delete(id);
    if (silenced.has(id) || board.chosen === id || !document.body.classList.contains("is-signed-in")) continue;
    const time = new Date().toLocaleTimeString("en-GB");
    tell(`An emergency in ${titleOf(id)} ended at ${time}, unanswered here.${raiser && ` It was raised by ${raiser}.`}`);
  }
  for (const call of all) {
    const isRaiser = call.talker !== null && call.talker.priority === "emergency";
    raisers.set(call.id, isRaiser ? talkerWords(call) : raisers.get(call.id) || "");
  }
}

export function draw() {
  const all = emergencies();
  remember(all);
  for (const id of silenced) {
    if (!all.some((call) => call.id === id)) silenced.delete(id);
  }
  if (seats.seat && all.some((call) => seats.seat && call.id === seats.seat.call)) silenced.add(seats.seat.call);
  const isRinging = all.some((call) => !silenced.has(call.id));
  if (isRinging && ringing === undefined) {
    ring();
    ringing = setInterval(ring, RING_EVERY_MS);
  } else if (!isRinging) {
    clearInterval(ringing);
    ringing = undefined;
  }
  byId("alarm").hidden = all.length === 0;
  byId("alarm").classList.toggle("is-ringing", isRinging);
  byId("alarm-silence").hidden = !isRinging;
  byId("sound-blocked").hidden = context.state === "running" || !document.body.classList.contains("is-signed-in");
  const [first] = all;
  const parts = first ? [titleOf(first.id), areaOf(first.id).replace(" · ", ""), raisers.get(first.id) || talkerWords(first)] : [];
  const words = parts.filter(Boolean).flatMap((part, index) => [index === 0 ? "EMERGENCY in " : " · ", named(part)]);
  update(byId("alarm-words"), [...words, all.length > 1 && `, and ${all.length - 1} more`]);
  document.title = first ? `EMERGENCY · ${titleOf(first.id)}` : "Group calls";
}

export function wire() {
  const player = /** @type {HTMLAudioElement} */ (byId("alert"));
  player.srcObject = output.stream;
  context.onstatechange = changed;
  // After the click has been dealt with: the hint that goes away moves the page.
  for (const gesture of ["click", "keyup"]) {
    addEventListener(gesture, () => context.resume().then(() => player.play()));
  }
  on("alarm-silence", "click", () => {
    emergencies().forEach((call) => silenced.add(call.id));
    byId("alarm-show").focus();
    changed();
  });
  on("alarm-show", "click", () => {
    location.hash = "calls";
    emergencies().slice(0, 1).forEach((call) => choose(call.id));
    setTimeout(() => byId("panel").focus());
  });
  on("test-alarm", "click", ring);
}
