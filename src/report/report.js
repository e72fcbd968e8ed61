"use strict";

// Every player shares one position, so that switching between them compares the same moment.
const lanes = /** @type {HTMLElement} */ (document.querySelector(".lanes"));
const players = Array.from(document.querySelectorAll("audio"));
const duration = Number(document.body.dataset.lengthMs) / 1000;
let position = 0;
let current = players[0];

/** @param {number} seconds */
function show(seconds) {
  position = seconds;
  lanes.style.setProperty("--cursor", `${(100 * seconds) / duration}%`);
  lanes.style.setProperty("--cursor-shown", "1");
}

/** @param {number} seconds */
function seek(seconds) {
  show(seconds);
  if (current) current.currentTime = seconds;
}

for (const player of players) {
  player.addEventListener("play", () => {
    if (player !== current) {
      current.pause();
      current = player;
      seek(position < duration ? position : 0);
    }
  });
  player.addEventListener("timeupdate", () => {
    if (player === current) show(player.currentTime);
  });
  const lane = /** @type {HTMLElement} */ (player.closest(".lane"));
  const plot = /** @type {HTMLElement} */ (lane.querySelector(".plot"));
  plot.addEventListener("click", (click) => {
    const box = plot.getBoundingClientRect();
    seek((duration * (click.clientX - box.left)) / box.width);
    player.play().catch(() => {});
  });
}

for (const button of document.querySelectorAll("#events button")) {
  button.addEventListener("click", () => {
    seek(Number(/** @type {HTMLElement} */ (button.closest("tr")).dataset.ms) / 1000);
    lanes.scrollIntoView({ behavior: "smooth" });
  });
}
