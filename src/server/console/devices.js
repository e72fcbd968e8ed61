// The microphone and the speaker, and their levels.

import { byId, el, field, on, setText, tell, update } from "./dom.js";

const SILENCE_DB = -60;
const METER_EVERY_MS = 80;

/** @type {Record<string, string>} */
const PROBLEMS = {
  NotAllowedError: "The microphone is blocked. Allow it for this page with the icon beside the address, and try again. You can listen without it.",
  NotFoundError: "There is no microphone. Plug one in and try again. You can listen without it.",
  NotReadableError: "The microphone cannot be opened. Close any other program that is using it, or choose another under Sound.",
};
const NOT_SECURE =
  "Browsers give the microphone only to a page on https or on localhost. Have the bridge's operator set [tls], and open it with https. You can listen as it is.";

export const context = new AudioContext({ latencyHint: "interactive" });
const meters = { in: context.createAnalyser(), out: context.createAnalyser() };
/** @type {{ in?: AudioNode, out?: AudioNode }} */
const sources = {};
/** @type {MediaStreamTrack | undefined} */
let microphone;
/** @type {(track: MediaStreamTrack | Error) => void} */
let onChange = () => {};
let isInCall = false;

/**
 * @param {"in" | "out"} way
 * @param {MediaStream} stream
 */
function measure(way, stream) {
  const old = sources[way];
  if (old) old.disconnect();
  const source = (sources[way] = context.createMediaStreamSource(stream));
  source.connect(meters[way]);
}

async function open() {
  if (!window.isSecureContext) throw new Error(NOT_SECURE);
  const filters = localStorage.getItem("headset") !== "true";
  const audio = { deviceId: localStorage.getItem("microphone") || undefined, echoCancellation: filters, noiseSuppression: filters, autoGainControl: filters };
  // A device that is open keeps its filters.
  if (microphone) microphone.stop();
  let stream;
  try {
    stream = await navigator.mediaDevices.getUserMedia({ audio });
  } catch (problem) {
    const { name, message } = /** @type {Error} */ (problem);
    throw new Error(PROBLEMS[name] || `The microphone cannot be opened: ${message}`);
  }
  microphone = stream.getAudioTracks()[0];
  // It has been unplugged, or the permission withdrawn.
  microphone.onended = reopen;
  measure("in", stream);
  useSpeaker().catch(tell);
  return microphone;
}

async function reopen() {
  try {
    onChange(await open());
    setText("devices-problem", "");
  } catch (problem) {
    setText("devices-problem", /** @type {Error} */ (problem).message);
    onChange(/** @type {Error} */ (problem));
  }
}

/** @param {(track: MediaStreamTrack | Error) => void} replace Gets each microphone that follows this one. */
export async function takeMicrophone(replace) {
  const track = microphone && microphone.readyState === "live" ? microphone : await open();
  onChange = replace;
  isInCall = true;
  return track;
}

export function releaseMicrophone() {
  onChange = () => {};
  isInCall = false;
  if (microphone) microphone.stop();
}

/** @param {MediaStream} stream */
export function play(stream) {
  /** @type {HTMLAudioElement} */ (byId("voice")).srcObject = stream;
  measure("out", stream);
}

/** @param {string} id */
function playThrough(id) {
  return Promise.all([...document.querySelectorAll("audio")].map((player) => player.setSinkId && player.setSinkId(id)));
}

/** Firefox goes on playing to a speaker that has been unplugged. It lists none before it has given the microphone. */
async function useSpeaker() {
  const chosen = localStorage.getItem("speaker") || "";
  const all = window.isSecureContext ? await navigator.mediaDevices.enumerateDevices() : [];
  const isListed = all.some((it) => it.kind === "audiooutput" && it.deviceId === chosen);
  const hasGone = !isListed && chosen !== "" && /** @type {HTMLAudioElement} */ (byId("voice")).sinkId === chosen;
  if (hasGone) tell("The speaker that you chose has gone. The system's default is in use.");
  await playThrough(isListed ? chosen : "").catch(() => playThrough(""));
}

async function list() {
  const all = window.isSecureContext ? await navigator.mediaDevices.enumerateDevices() : [];
  for (const [id, kind] of [["microphone", "audioinput"], ["speaker", "audiooutput"]]) {
    const found = all.filter((it) => it.kind === kind && it.deviceId !== "" && it.deviceId !== "default");
    update(byId(id), [el("option", { value: "" }, "The system's default"), ...found.map((it) => el("option", { value: it.deviceId }, it.label))]);
    const chosen = found.find((it) => it.deviceId === localStorage.getItem(id));
    field(id).value = chosen ? chosen.deviceId : "";
  }
}

function showLevels() {
  const samples = new Float32Array(meters.in.fftSize);
  for (const [way, meter] of Object.entries(meters)) {
    meter.getFloatTimeDomainData(samples);
    const peak = samples.reduce((most, sample) => Math.max(most, Math.abs(sample)), 0);
    for (const bar of document.querySelectorAll(`.level-${way}`)) {
      if (bar instanceof HTMLMeterElement) bar.value = Math.max(20 * Math.log10(peak), bar.value - 5, SILENCE_DB);
    }
  }
}

export function wire() {
  const dialog = /** @type {HTMLDialogElement} */ (byId("devices"));
  field("headset").checked = localStorage.getItem("headset") === "true";
  on("open-devices", "click", async () => {
    dialog.showModal();
    if (!isInCall) await reopen();
    await list();
  });
  dialog.addEventListener("close", () => isInCall || releaseMicrophone());
  on("devices", "change", async (target) => {
    localStorage.setItem(target.id, target.id === "headset" ? String(field("headset").checked) : field(target.id).value);
    await (target.id === "speaker" ? useSpeaker() : reopen());
  });
  if (window.isSecureContext) navigator.mediaDevices.addEventListener("devicechange", () => list().then(useSpeaker).catch(tell));
  useSpeaker().catch(tell);
  setInterval(() => (dialog.open || !byId("seat").hidden) && showLevels(), METER_EVERY_MS);
}
