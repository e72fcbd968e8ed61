// The console's place in one call, which it takes again whenever the link is lost.

import { command, isFinal, isRefusal, pathOf, request } from "./api.js";
import { board, changed, follow, refresh } from "./board.js";
import * as devices from "./devices.js";
import { pause, tell } from "./dom.js";
import { Link } from "./link.js";
import { titleOf } from "./overview.js";
import { endWords } from "./words.js";

const RETRY_MS = 1000;
/** After a restart of the bridge, call control gets this long to set the call up again. */
const CALL_RETURNS_MS = 30000;
/** How long the release of the key may take over HTTP, before the audio is stopped to say so. */
const RELEASE_MS = 600;
const ON_LOOPBACK =
  "No sound gets through, because this browser sends none to a loopback address. Connect the machine to a network, and do not set `rtp_address` to loopback.";
const NO_MEDIA = "No sound gets through. The bridge's RTP ports must be open for UDP from here; behind NAT it needs `advertise`.";

class Seat {
  /**
   * @param {string} call
   * @param {Joiner} joiner
   */
  constructor(call, joiner) {
    this.call = call;
    this.joiner = joiner;
    /** @type {"connecting" | "connected" | "lost"} */
    this.state = "connecting";
    /** @type {Link | undefined} */
    this.link = undefined;
    /** @type {MediaStreamTrack | undefined} */
    this.microphone = undefined;
    /** The key is down. */
    this.isPressed = false;
    /** The call may take it to be. */
    this.isSignalled = false;
    this.isSignalling = false;
    /** The bridge may have let go by itself. */
    this.isInDoubt = false;
    /** @type {number | undefined} */
    this.overdue = undefined;
    /** @type {Priority} */
    this.priority = "normal";
    /** Why the key that is down has no effect. */
    this.refusal = "";
  }

  /** @param {Seat["state"]} state */
  setState(state) {
    if (this.state === state) return;
    this.state = state;
    if (state !== "connected") this.letGo();
    changed();
  }

  /** @param {Priority} priority */
  press(priority) {
    if (this.isPressed || this.state !== "connected" || !this.microphone) return;
    this.priority = priority;
    this.setPressed(true);
  }

  letGo() {
    if (this.isPressed) this.setPressed(false);
  }

  /** @param {boolean} isPressed */
  setPressed(isPressed) {
    this.isPressed = isPressed;
    this.refusal = "";
    if (this.link) this.link.setOpen(isPressed);
    clearTimeout(this.overdue);
    if (this.link && this.link.isWithheld) this.isInDoubt = true;
    if (isPressed) this.withhold(false);
    else this.overdue = setTimeout(() => this.withhold(this.isSignalling), RELEASE_MS);
    this.signal();
    changed();
  }

  /** @param {boolean} isWithheld */
  withhold(isWithheld) {
    if (this.link && this.link.isWithheld !== isWithheld) this.link.setWithheld(isWithheld).catch(tell);
  }

  /** One command at a time, until the call knows how the key stands. A release is repeated until it is answered. */
  async signal() {
    if (this.isSignalling) return;
    this.isSignalling = true;
    const [who, isRadio] = [this.joiner.name, this.joiner.role === "subscriber"];
    while (seat === this && (this.isSignalled !== this.isPressed || this.isInDoubt)) {
      this.isInDoubt = false;
      const isStart = this.isPressed;
      const start = isRadio ? { do: "uplink-request", priority: this.priority } : { do: "talk-start" };
      // The last syllable is still on its way.
      if (!isStart) await pause(150);
      try {
        await command(this.call, { who, ...(isStart ? start : { do: isRadio ? "uplink-release" : "talk-stop" }) });
        this.isSignalled = isStart;
      } catch (problem) {
        if (isStart && this.isPressed) this.refusal = /** @type {Error} */ (problem).message;
        if (isStart || isFinal(problem)) this.isSignalled = isStart;
        changed();
      }
    }
    this.isSignalling = false;
    this.withhold(false);
  }

  /** @param {MediaStreamTrack | Error} microphone */
  replace(microphone) {
    if (microphone instanceof Error) {
      this.letGo();
      tell(microphone);
    } else if (this.link) {
      this.link.use((this.microphone = microphone)).catch(tell);
    }
  }

  /**
   * Takes our participant out, unless that name is someone else's by now.
   * @param {Link} link
   */
  async vacate({ address }) {
    const path = pathOf(this.call, this.joiner.name);
    try {
      const { rtp } = await request("GET", path);
      if (rtp && rtp.remote === address) await request("DELETE", path);
    } catch (problem) {
      if (!isFinal(problem)) throw problem;
    }
  }

  async connect(isSetUp = false) {
    const [old, link] = [this.link, new Link(this.microphone, devices.play)];
    try {
      await link.join(this.call, this.joiner).catch(async (problem) => {
        if (!old || !isRefusal(problem, "already-joined")) throw problem;
        await this.vacate(old);
        throw Object.assign(problem, { status: 503 });
      });
    } catch (problem) {
      link.close();
      throw problem;
    }
    if (old) old.close();
    this.link = link;
    link.setOpen(this.isPressed);
    // A radio that has set the call up starts as the talker, with its key up.
    if (isSetUp && this.joiner.role === "subscriber") this.isSignalled = true;
    this.signal();
    refresh(this.call);
    if (seat !== this) link.close();
    return link;
  }

  /** @param {Link} first */
  async keep(first) {
    /** @type {Link | undefined} */
    let link = first;
    let missingMs = 0;
    while (seat === this) {
      if (link) {
        await link.supervise((isFlowing) => this.setState(isFlowing ? "connected" : this.state === "connecting" ? this.state : "lost"));
        if (seat !== this) return;
        if (!first.hasWorked) return leave(first.isOnLoopback ? ON_LOOPBACK : NO_MEDIA);
        if (!link.isEnding) this.setState("lost");
      }
      try {
        link = await this.connect();
        missingMs = 0;
      } catch (problem) {
        const mayReturn = isRefusal(problem, "no-call") && (missingMs += RETRY_MS) < CALL_RETURNS_MS;
        if (seat === this && isFinal(problem) && !mayReturn) return leave(problem);
        link = undefined;
        await pause(RETRY_MS);
      }
    }
  }
}

/** @type {Seat | undefined} */
export let seat;

/**
 * @param {string} call
 * @param {Joiner} joiner
 * @param {() => Promise<boolean>} setUp Runs once the microphone is there, and says whether it has started the call.
 */
export async function take(call, joiner, setUp) {
  await leave();
  const own = (seat = new Seat(call, joiner));
  changed();
  try {
    if (joiner.role !== "listener") own.microphone = await devices.takeMicrophone((track) => own.replace(track));
    changed();
    if (!seat) devices.releaseMicrophone();
    if (seat !== own) return;
    own.keep(await own.connect(await setUp()));
  } catch (problem) {
    const hint = isRefusal(problem, "already-joined") && !board.session.dispatcher ? " Give another name." : "";
    if (seat === own) await leave(/** @type {Error} */ (problem).message + hint);
  }
}

/** @param {unknown} [why] */
export async function leave(why) {
  const old = seat;
  if (!old) return;
  seat = undefined;
  devices.releaseMicrophone();
  if (why) tell(why);
  changed();
  if (!old.link) return;
  // If this does not get through, the bridge notices the silence.
  await Promise.race([old.vacate(old.link).catch(() => {}), pause(RETRY_MS)]);
  old.link.close();
}

follow(({ event, call, who, reason, by }) => {
  if (!seat || !seat.link || call !== seat.call) return;
  const isOwn = who === seat.joiner.name;
  if (event === "call-released") {
    seat.link.close();
    seat.link = undefined;
    leave(`The call of ${titleOf(seat.call)} was ${endWords(reason || "")}.`);
  } else if (isOwn && event === "left" && by) {
    leave(`Your place has gone to ${by}.`);
  } else if (isOwn && event === "leg-ending") {
    seat.link.isEnding = true;
  } else if (isOwn && seat.isPressed && (event === "uplink-preempted" || (event === "uplink-free" && reason !== "released"))) {
    seat.refusal = event === "uplink-preempted" ? "A higher priority has taken the uplink." : "The uplink was taken back.";
    changed();
  }
});

addEventListener("pagehide", () => {
  const old = seat;
  seat = undefined;
  changed();
  if (!old || !old.link) return;
  if (old.state === "connected") request("DELETE", pathOf(old.call, old.joiner.name)).catch(() => {});
  old.link.close();
});
