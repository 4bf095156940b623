// The prompt box. What it generates joins the picker, and becomes the grid's artwork.

import { gatedFetch } from "/api/bff.js";
import { addArtwork, byId, clearProblem, showProblem } from "./page.js";
import { refreshUsage, showCredits } from "./panel.js";

const form = byId("generator");
const button = form.querySelector("button");

async function generate(event) {
  event.preventDefault();
  if (button.ariaDisabled) return;
  const prompt = form.elements.prompt.value;
  button.ariaDisabled = "true"; // `disabled` would take the keyboard's focus away
  clearProblem();
  try {
    const response = await gatedFetch("/api/generate", { json: { prompt } });
    const { images } = await response.json();
    addArtwork(images[0].url, prompt);
    form.reset();
    await refreshUsage();
  } catch (error) {
    if (error.code === "budget_exceeded") showCredits(0);
    else showProblem(error);
  } finally {
    button.ariaDisabled = null;
    // On a phone, a new row of artworks can push the box under the panel.
    if (form.contains(document.activeElement)) form.scrollIntoView({ block: "nearest" });
  }
}

export function startGenerator() {
  form.addEventListener("submit", generate);
  button.disabled = false;
}
