// A worker, which runs on while the page hangs. A hung page would not notice its key going up.

const PATIENCE_MS = 5000;

/** @type {number | undefined} */
let timer;

/** @param {string} path */
async function vacate(path) {
  // The page closes its link once it runs again, whether or not this gets through.
  postMessage("hung");
  await fetch(path, { method: "DELETE" });
}

// Each message is the path of the participant whose key is down, or null.
addEventListener("message", ({ data: path }) => {
  clearTimeout(timer);
  if (path) timer = setTimeout(() => vacate(path), PATIENCE_MS);
});
