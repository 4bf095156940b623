// Brings the page up to date in place, so that focus, selections and scrolling survive.

const FIGURES = ".number, [data-changes]";

let pointer = null;
addEventListener("pointermove", (event) => (pointer = event.pointerType === "touch" ? null : event));
addEventListener("pointerdown", (event) => (pointer = event));
for (const type of ["pointerup", "pointercancel"]) {
  addEventListener(type, (event) => event.pointerType === "touch" && (pointer = null));
}
document.documentElement.addEventListener("pointerleave", () => (pointer = null));

/** Copy each `data-live` region from `fresh`. Unless `asked`, nothing moves under the pointer. */
export function patchPage(fresh, asked) {
  const pointed = asked || !pointer ? null : document.elementFromPoint(pointer.x, pointer.y);
  const anchor = pointed?.closest("main :is(button, input, select, label, summary, [data-list])");
  const before = anchor?.getBoundingClientRect().top;
  const restoreFocus = rememberFocus();

  for (const region of document.querySelectorAll("[data-live]")) {
    const source = fresh.getElementById(region.id);
    if (!source) continue;
    // Scrolling can make up for what grows above the pointer, but not always for what shrinks.
    region.style.minHeight = anchor ? `${region.getBoundingClientRect().height}px` : "";
    const isInUse = region.contains(pointed) || region.querySelector(":focus-visible");
    const isHeld = !asked && isInUse && region.querySelector("[data-key]");
    region.toggleAttribute("data-held", Boolean(isHeld) && keysIn(region) !== keysIn(source));
    (isHeld ? patchRows : patchChildren)(region, source);
  }
  if (anchor?.isConnected) scrollBy(0, anchor.getBoundingClientRect().top - before);
  restoreFocus(asked);
}

/** Gives a function that keeps the operator's place if a row's button moves, or a list's goes. */
function rememberFocus() {
  const button = document.activeElement.closest("[data-expands], [data-more]");
  if (!button) return () => {};
  const [list, footer] = [button.closest("[data-list]"), button.closest("footer")];
  const key = button.closest("[data-who]")?.dataset.key;
  const { top } = button.getBoundingClientRect();
  return (asked) => {
    if (footer) return button.isConnected || footer.focus({ preventScroll: true });
    const row = rowsIn(list).find((row) => row.dataset.key === key);
    const successor = row?.querySelector("[data-expands]");
    successor?.focus({ preventScroll: true });
    if (successor && asked) scrollBy(0, successor.getBoundingClientRect().top - top);
  };
}

const rowsIn = (region) => [...region.querySelectorAll("[data-key]")];
const keysIn = (region) => rowsIn(region).map((row) => row.dataset.key).join("\n");

/** Each row stays where it is, with the buttons that it has, and only its figures change. */
function patchRows(region, source) {
  const freshRows = new Map(rowsIn(source).map((row) => [row.dataset.key, row]));
  for (const row of rowsIn(region)) {
    const figures = freshRows.get(row.dataset.key)?.querySelectorAll(FIGURES);
    if (figures) row.querySelectorAll(FIGURES).forEach((cell, n) => patch(cell, figures[n]));
  }
}

function patchChildren(parent, source) {
  const children = [...parent.childNodes];
  [...source.childNodes].forEach((node, n) => {
    if (children[n]) patch(children[n], node);
    else parent.append(node.cloneNode(true));
  });
  children.slice(source.childNodes.length).forEach((node) => node.remove());
}

function patch(node, source) {
  if (node.isEqualNode(source)) return;
  const isSame = node.nodeName === source.nodeName && node.dataset?.key === source.dataset?.key;
  if (!isSame || !(node instanceof Element)) return node.replaceWith(source.cloneNode(true));
  for (const name of node.getAttributeNames()) {
    if (!source.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of source.attributes) node.setAttribute(name, value);
  patchChildren(node, source);
}
