// Building the page. Text only ever becomes text nodes.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} tag A name, and classes after dots.
 * @param {Record<string, string | boolean | undefined>} attributes
 * @param {...Child} children
 */
export function el(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  if (classes.length > 0) element.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(key, String(value));
  }
  for (const child of children) {
    if (child) element.append(child);
  }
  return element;
}

/**
 * A name, which cannot turn the words around it to its own direction.
 * @param {string} text
 */
export function named(text) {
  return el("bdi", {}, text);
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
export function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * A screen reader would repeat a text that is set again.
 * @param {string} id
 * @param {string} text
 */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** @param {Node} node */
function keyOf(node) {
  return node instanceof HTMLElement ? node.dataset.key : undefined;
}

/**
 * Makes the children of `parent` look like `wanted`. Those that are there stay, with the focus and any click that is
 * under way. One that has a `data-key` stands only for itself.
 * @param {Element} parent
 * @param {Child[]} wanted
 */
export function update(parent, wanted) {
  const fresh = wanted.flatMap((it) => (it ? [typeof it === "string" ? document.createTextNode(it) : it] : []));
  const keys = new Set(fresh.map(keyOf));
  const keyed = new Map([...parent.childNodes].map((node) => [keyOf(node), node]));
  for (const [key, node] of keyed) {
    if (key !== undefined && !keys.has(key)) node.remove();
  }
  const focused = document.activeElement;
  let next = parent.firstChild;
  for (const node of fresh) {
    const isAlike = next && keyOf(next) === undefined && next.nodeName === node.nodeName;
    const old = keyOf(node) !== undefined ? keyed.get(keyOf(node)) : isAlike && next;
    if (old && old === next) next = next.nextSibling;
    else parent.insertBefore(old || node, next);
    if (old && old !== node) copy(node, old);
  }
  while (next) {
    const spare = next;
    next = next.nextSibling;
    spare.remove();
  }
  if (focused instanceof HTMLElement && focused !== document.activeElement && parent.contains(focused)) focused.focus();
}

/**
 * @param {Node} from
 * @param {Node} to
 */
function copy(from, to) {
  if (from.isEqualNode(to)) return;
  if (!(from instanceof Element && to instanceof Element)) {
    to.nodeValue = from.nodeValue;
    return;
  }
  for (const name of to.getAttributeNames()) {
    if (!from.hasAttribute(name)) to.removeAttribute(name);
  }
  for (const { name, value } of from.attributes) {
    if (to.getAttribute(name) !== value) to.setAttribute(name, value);
  }
  update(to, [...from.childNodes]);
}

/**
 * Shows what has gone wrong, or with an empty text takes that away.
 * @param {unknown} problem
 */
export function tell(problem) {
  const words = problem instanceof Error ? problem.message : String(problem);
  byId("notice").hidden = words === "";
  setText("notice-words", words);
}

/**
 * Runs `action` for each such event on the element, and tells its failure.
 * @param {string} id
 * @param {"click" | "submit" | "change"} kind
 * @param {(target: HTMLElement) => unknown} action
 */
export function on(id, kind, action) {
  byId(id).addEventListener(kind, async (event) => {
    if (kind === "submit") event.preventDefault();
    try {
      await action(/** @type {HTMLElement} */ (event.target));
    } catch (problem) {
      tell(problem);
    }
  });
}

/**
 * @param {string} question
 * @param {string} yes
 * @returns {Promise<boolean>}
 */
export function confirmed(question, yes) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  setText("confirm-words", question);
  setText("confirm-yes", yes);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

/** @param {number} ms */
export function pause(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
