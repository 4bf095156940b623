// The controls. Each button opens a dialog, which names whom it will act on.

import { refresh } from "./live.js";

const notice = document.querySelector("#notice");
let noticeTimer;

// Storage, unlike a cookie, belongs to this port alone. locked.js reads it.
localStorage.setItem("home", location.pathname);

addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button?.dataset.opens) open(button);
  if (button?.matches("[data-closes]")) button.closest("dialog").close();
  if (button?.matches("[data-dismisses]")) notice.hidden = true;
});

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.closest("input, select, dialog")) return;
  event.preventDefault();
  document.querySelector("[name=search]")?.focus();
});

function open(button) {
  const dialog = document.getElementById(button.dataset.opens);
  const form = dialog.querySelector("form");
  const { who, shown } = button.closest("[data-who]")?.dataset ?? {};
  const card = button.closest(".card");
  form.reset();
  form.querySelector("[role=alert]").textContent = "";
  if (form.elements.who) {
    form.elements.who.value = shown ?? "";
    form.elements.who.readOnly = Boolean(who);
  }
  form.onsubmit = async (event) => {
    event.preventDefault();
    const fields = Object.fromEntries(new FormData(form));
    // The id as it is stored, which may hold characters that the page spells out.
    if (fields.who) fields.who = who ? JSON.parse(who) : fields.who.trim();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    const outcome = await send(dialog.id, fields);
    form.ariaBusy = null;
    if (outcome.message && dialog.open) {
      form.querySelector("[role=alert]").textContent = outcome.message;
      return;
    }
    dialog.close();
    showNotice(outcome);
    await refresh({ asked: true });
    const isFocusLost = document.activeElement === document.body; // its row has gone
    if (isFocusLost) card?.querySelector("[type=search]").focus({ preventScroll: true });
  };
  dialog.showModal();
  form.querySelector("input:not([readonly], [type=radio])").focus();
}

async function send(action, fields) {
  try {
    const headers = { "Content-Type": "application/json" };
    const reply = await fetch(action, { method: "POST", headers, body: JSON.stringify(fields) });
    return await reply.json();
  } catch {
    return { message: "The console did not answer. Check with `bff status` whether this was done." };
  }
}

function showNotice({ sentence, message, warnings = [] }) {
  const line = (textContent, className) =>
    Object.assign(document.createElement("p"), { textContent, className });
  const problems = message ? [message] : warnings;
  const lines = [...(sentence ? [line(sentence, "")] : []), ...problems.map((text) => line(text, "warning"))];
  notice.hidden = false;
  notice.querySelector("div").replaceChildren(...lines);
  clearTimeout(noticeTimer);
  if (!problems.length) noticeTimer = setTimeout(() => (notice.hidden = true), 8000);
}
