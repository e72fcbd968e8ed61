// Requests to the bridge's public routes.

import { refusalWords } from "./words.js";

const PATIENCE_MS = 4000;

export class Problem extends Error {
  /**
   * @param {string} words
   * @param {number} status Zero if no answer came.
   * @param {string} [reason]
   */
  constructor(words, status, reason) {
    super(words);
    this.status = status;
    this.reason = reason;
  }
}

/**
 * Whether the bridge has said no, so that asking again is of no use.
 * @param {unknown} problem
 */
export function isFinal(problem) {
  return !(problem instanceof Problem) || (problem.status >= 400 && problem.status < 500);
}

/**
 * @param {unknown} problem
 * @param {string} reason
 */
export function isRefusal(problem, reason) {
  return problem instanceof Problem && problem.reason === reason;
}

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<any>}
 */
export async function request(method, path, body) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), path.startsWith("/v1/records") ? 60000 : PATIENCE_MS);
  let response, answer;
  try {
    // What is sent as a tab closes must still go out.
    const keepalive = method === "DELETE";
    response = await fetch(path, { method, body: JSON.stringify(body), signal: abort.signal, keepalive });
    answer = await response.json();
  } catch (_) {
    throw new Problem("The bridge does not answer.", 0);
  } finally {
    clearTimeout(timer);
  }
  if (response.ok || path === "/healthz") return answer;
  if (response.status === 401 && method !== "POST") dispatchEvent(new Event("signed-out"));
  throw new Problem(sentence(answer.error), response.status, answer.reason);
}

/** @param {string} error Such as "busy: the call is on-going". */
function sentence(error) {
  const words = error.replace(/^[a-z-]+: /, "");
  return `${words.charAt(0).toUpperCase()}${words.slice(1)}.`;
}

/**
 * @param {string} call
 * @param {string} [who]
 */
export function pathOf(call, who) {
  const path = `/v1/calls/${encodeURIComponent(call)}`;
  return who === undefined ? path : `${path}/participants/${encodeURIComponent(who)}`;
}

/**
 * A refusal is thrown.
 * @param {string} call
 * @param {Record<string, unknown>} body
 */
export async function command(call, body) {
  /** @type {{ events: CallEvent[] }} */
  const { events } = await request("POST", `${pathOf(call)}/commands`, body);
  const refusal = events.find((it) => it.event === "refused" || it.event === "uplink-rejected");
  if (refusal) throw new Problem(refusalWords(refusal.reason || ""), 409, refusal.reason);
}
