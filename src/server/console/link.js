// One WebRTC connection to a call, from its offer to its end.

import { pathOf, request } from "./api.js";

const LOOK_EVERY_MS = 250;
/** The bridge sends all the time, silence too. */
const QUIET_MS = 1000;
/** Longer than a cluster needs to replace an anchor. */
const DEAD_MS = 4000;
const CONNECT_MS = 10000;

export class Link {
  /**
   * @param {MediaStreamTrack | undefined} microphone
   * @param {(stream: MediaStream) => void} play
   */
  constructor(microphone, play) {
    this.connection = new RTCPeerConnection({ bundlePolicy: "max-bundle" });
    this.connection.ontrack = ({ track }) => play(new MediaStream([track]));
    this.transceiver = this.connection.addTransceiver("audio", { direction: microphone ? "sendrecv" : "recvonly" });
    /** @type {MediaStreamTrack | undefined} A copy, so that the meter works while it is off. */
    this.track = undefined;
    /** @type {string | undefined} By which the bridge knows this link from another of the same name. */
    this.address = undefined;
    this.hasWorked = false;
    this.isWithheld = false;
    this.isOnLoopback = false;
    /** Its node is shutting down, so another link is to take its place. */
    this.isEnding = false;
    this.ready = microphone && this.use(microphone);
  }

  /** @param {MediaStreamTrack} microphone */
  async use(microphone) {
    const old = this.track;
    this.track = microphone.clone();
    this.track.enabled = old !== undefined && old.enabled;
    if (old) old.stop();
    await this.setWithheld(this.isWithheld);
  }

  /**
   * When no audio comes, the bridge lets go of the key by itself.
   * @param {boolean} isWithheld
   */
  async setWithheld(isWithheld) {
    this.isWithheld = isWithheld;
    if (!this.isClosed()) await this.transceiver.sender.replaceTrack(isWithheld ? null : this.track || null);
  }

  /** @param {boolean} isOpen */
  setOpen(isOpen) {
    if (this.track) this.track.enabled = isOpen;
  }

  /**
   * @param {string} call
   * @param {Joiner} joiner
   */
  async join(call, joiner) {
    await this.ready;
    const offer = await this.connection.createOffer();
    await this.connection.setLocalDescription(offer);
    const joined = await request("POST", `${pathOf(call)}/webrtc`, { ...joiner, offer: offer.sdp });
    this.address = joined.rtp.remote;
    this.isOnLoopback = /c=IN IP. (127\.|::1\s)/.test(joined.answer);
    if (!this.isClosed()) await this.connection.setRemoteDescription({ type: "answer", sdp: joined.answer });
  }

  isClosed() {
    return this.connection.signalingState === "closed";
  }

  async packets() {
    let count = 0;
    // A connection that is closed meanwhile has no figures.
    const report = await this.connection.getStats().catch(() => new Map());
    report.forEach((stats) => (count += stats.type === "inbound-rtp" ? stats.packetsReceived : 0));
    return count;
  }

  /**
   * Goes on until the link is dead, ending or closed.
   * @param {(isFlowing: boolean) => void} report
   */
  async supervise(report) {
    let [count, heard] = [0, performance.now()];
    while (!this.isClosed() && !this.isEnding && performance.now() - heard < (this.hasWorked ? DEAD_MS : CONNECT_MS)) {
      await new Promise((resolve) => setTimeout(resolve, this.hasWorked ? LOOK_EVERY_MS : 40));
      const now = await this.packets();
      if (now > count) {
        [count, heard] = [now, performance.now()];
        this.hasWorked = true;
      }
      if (!this.isClosed()) report(this.hasWorked && performance.now() - heard < QUIET_MS);
    }
  }

  close() {
    if (this.track) this.track.stop();
    this.connection.close();
  }
}
