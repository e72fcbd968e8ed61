// Signing in, the two pages, and drawing whatever has changed.

import * as alarm from "./alarm.js";
import { Problem, request } from "./api.js";
import { board, changed, start, stop, watch } from "./board.js";
import * as devices from "./devices.js";
import { byId, field, on, pause, setText, tell } from "./dom.js";
import * as overview from "./overview.js";
import * as panel from "./panel.js";
import * as pushToTalk from "./push-to-talk.js";
import * as records from "./records.js";
import * as seats from "./seat.js";

/** @type {boolean | undefined} Not known until the bridge has answered. */
let isSignedIn;

function draw() {
  const { dispatcher, needs_token } = board.session;
  const page = !isSignedIn ? "sign-in" : location.hash === "#records" ? "records" : "calls";
  const looks = document.body.classList;
  looks.toggle("is-signed-in", isSignedIn === true);
  looks.toggle("is-operator", dispatcher === undefined);
  looks.toggle("is-offline", !board.isOnline);
  for (const id of ["sign-in", "calls", "records"]) byId(id).hidden = id !== page || isSignedIn === undefined;
  for (const id of ["calls", "records"]) byId(`to-${id}`).ariaCurrent = id === page ? "page" : null;
  byId("offline").hidden = board.isOnline;
  setText("connection", board.isOnline ? "Live" : "Offline");
  byId("health").hidden = board.warnings.length === 0 || !board.isOnline;
  setText("health", `The bridge warns: ${board.warnings.join("; ")}.`);
  byId("sign-out").hidden = !needs_token;
  setText("sign-out", `Sign out ${dispatcher || "operator"}`);
  alarm.draw();
  pushToTalk.draw();
  overview.draw();
  panel.draw();
}

function showPage() {
  changed();
  if (isSignedIn && location.hash === "#records") records.search().catch(tell);
}

/** @param {Session} session */
function enter(session) {
  board.session = session;
  tell("");
  isSignedIn = true;
  start();
  showPage();
}

function showSignIn() {
  if (isSignedIn === false) return;
  isSignedIn = false;
  seats.leave();
  byId("record-list").replaceChildren();
  stop();
}

function isOperatorChosen() {
  return new FormData(/** @type {HTMLFormElement} */ (byId("sign-in"))).get("as") === "operator";
}

on("sign-in", "change", () => {
  byId("sign-in-who").hidden = isOperatorChosen();
  setText("sign-in-kind", isOperatorChosen() ? "Token" : "Password");
});
on("sign-in", "submit", async () => {
  const secret = field("sign-in-secret").value;
  try {
    const given = isOperatorChosen() ? { token: secret.trim() } : { name: field("sign-in-name").value.trim(), password: secret };
    enter(await request("POST", "/v1/session", given));
    field("sign-in-secret").value = "";
    setText("sign-in-problem", "");
  } catch (problem) {
    setText("sign-in-problem", /** @type {Error} */ (problem).message);
  }
});
on("sign-out", "click", async () => {
  await seats.leave();
  await request("DELETE", "/v1/session");
  tell("");
  showSignIn();
});
on("notice-close", "click", () => tell(""));
addEventListener("signed-out", showSignIn);
addEventListener("hashchange", showPage);
for (const part of [alarm, devices, overview, panel, pushToTalk, records]) part.wire();
watch(draw);

async function begin() {
  while (isSignedIn === undefined) {
    try {
      enter(await request("GET", "/v1/session"));
    } catch (problem) {
      board.isOnline = problem instanceof Problem && problem.status === 401;
      changed();
      await pause(1000);
    }
  }
}

begin();
