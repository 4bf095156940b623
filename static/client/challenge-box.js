// The element that holds Turnstile's widget. It stays clickable whatever the page does.
//
// It starts outside <body>, which routers replace and modals disable. A modal also traps the
// keyboard and closes at a click outside it, so once a click is wanted the box moves into the
// modal. As a popover, it is drawn above that modal and is not clipped by it.

const DIALOGS = "dialog[open], [role=dialog], [role=alertdialog]";
const CHECK_EVERY_MS = 250; // no single event reports every modal, in every shadow root
const BOX_STYLE =
  "position:fixed;inset:auto auto 16px 50%;translate:-50%;z-index:2147483647;margin:0;" +
  "border:0;padding:0;background:none;overflow:visible;pointer-events:auto";

/** Makes the box. `render(element)` draws the widget, and again if a move unloads its frame. */
export function challengeBox(render) {
  const element = Object.assign(document.createElement("div"), { className: "bff-challenge" });
  element.style.cssText = BOX_STYLE;
  element.popover = "manual";
  let timer;

  function place() {
    /** @type {any} */
    const parent = (box.wantsClick && openDialog()) || document.documentElement;
    if (element.isConnected && element.parentNode === parent) return;
    const keepsFrame = element.isConnected && parent.moveBefore;
    if (keepsFrame) parent.moveBefore(element, null);
    else parent.append(element);
    element.togglePopover?.(false); // the last to be shown is on top
    element.togglePopover?.(true);
    if (!keepsFrame) render(element);
  }

  // Not in the midst of the widget's callback, or of the page's own change of focus.
  const placeSoon = () => queueMicrotask(() => timer && place());

  const box = {
    wantsClick: false,
    open() {
      timer = setInterval(place, CHECK_EVERY_MS);
      document.addEventListener("focusin", placeSoon);
      place();
    },
    wantClick() {
      box.wantsClick = true;
      placeSoon();
    },
    close() {
      clearInterval(timer);
      timer = undefined;
      document.removeEventListener("focusin", placeSoon);
      element.remove();
    },
  };
  return box;
}

/** The dialog that has the focus, or else a native modal. */
function openDialog() {
  /** @type {any} */
  let node = document.activeElement;
  while (node?.shadowRoot?.activeElement) node = node.shadowRoot.activeElement;
  while (node && !node.matches?.(DIALOGS)) node = node.assignedSlot ?? node.parentNode ?? node.host;
  return node ?? [...document.querySelectorAll("dialog:modal")].at(-1);
}
