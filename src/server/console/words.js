// States and events in plain words.

/** @type {Record<string, string>} */
const REFUSALS = {
  "not-authorized": "The register does not give this name that right.",
  busy: "Someone else has the uplink.",
  "not-talker": "Nobody has the uplink.",
  "no-emergency": "The emergency is over already.",
  "too-long": "Data holds 140 octets at most.",
  "unknown-participant": "That participant is no longer in the call.",
};

/** @type {Record<string, string>} */
const ENDS = {
  originator: "released by its originator",
  dispatcher: "released by a dispatcher",
  network: "released by the network",
  "no-activity": "ended with no activity",
  "no-voice": "ended with no speech",
  preempted: "pre-empted by a higher call",
  "not-established": "ended because no cell came up",
  merged: "moved to another node",
};

/** @type {Record<string, string>} */
const DEEDS = {
  "call-set-up": "set the call up",
  joined: "joined",
  left: "left",
  "uplink-granted": "has the uplink",
  "uplink-rejected": "was refused the uplink",
  "uplink-preempted": "was pre-empted",
  "uplink-free": "no longer has the uplink",
  "dispatcher-talking": "talks",
  "dispatcher-muted": "was muted",
  "dispatcher-unmuted": "was unmuted",
  "emergency-set": "declared an emergency",
  "emergency-reset": "reset the emergency",
  "cell-missing": "has not come up",
  "media-lost": "sends no audio",
  "media-restored": "sends audio again",
  "announcement-started": "made an announcement",
};

/** @param {string} reason */
export function refusalWords(reason) {
  return REFUSALS[reason] || `Refused: ${reason}.`;
}

/** @param {string} reason */
export function endWords(reason) {
  return ENDS[reason] || reason;
}

/**
 * What `who` has done, or nothing for an event that the log leaves out.
 * @param {CallEvent} event
 */
export function deedWords(event) {
  if (event.event === "data") return `sent data: ${event.text || `0x${event.hex}`}`;
  if (event.event === "moved") return `moved to ${event.cell}`;
  return DEEDS[event.event];
}

/** @param {number} ms */
export function clock(ms) {
  const seconds = Math.floor(ms / 1000);
  const two = (/** @type {number} */ value) => String(Math.floor(value) % 60).padStart(2, "0");
  const minutes = seconds < 3600 ? Math.floor(seconds / 60) : `${Math.floor(seconds / 3600)}:${two(seconds / 60)}`;
  return `${minutes}:${two(seconds)}`;
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {string[]} names
 * @param {number} most
 */
export function listed(names, most) {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${(names.length - most).toLocaleString("en")} more` : "");
}

/** @param {Participant} participant */
export function troubleWords({ troubles = [], noise_db, echo_db }) {
  /** @type {Record<string, string>} */
  const words = { "no-media": "no audio", loss: "packet loss", noise: `noise ${noise_db} dBFS`, echo: `echo ${echo_db} dB` };
  return troubles.map((trouble) => words[trouble] || trouble);
}
