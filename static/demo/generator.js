// The prompt box. What it generates joins the picker, and becomes the grid's artwork.

import { gatedFetch } from "/api/bff.js";
import { byId, clearProblem, showProblem } from "./page.js";
import { refreshUsage, showCredits } from "./panel.js";

const form = byId("generator");
const button = form.querySelector("button");

function pick(url, title) {
  const choice = byId("artworks").querySelector(".choice").cloneNode(true);
  Object.assign(choice.querySelector("img"), { src: url, alt: title });
  const radio = choice.querySelector("input");
  Object.assign(radio, { value: url, defaultChecked: false, checked: false });
  byId("artworks").append(choice);
  radio.click();
}

async function generate(event) {
  event.preventDefault();
  const prompt = form.elements.prompt.value;
  button.disabled = true;
  clearProblem();
  try {
    const response = await gatedFetch("/api/generate", { json: { prompt } });
    const { images } = await response.json();
    pick(images[0].url, prompt);
    form.reset();
    await refreshUsage();
  } catch (error) {
    if (error.code === "budget_exceeded") showCredits(0);
    else showProblem(error);
  } finally {
    button.disabled = false;
    // On a phone, a new row of artworks can push the box under the panel.
    if (form.contains(document.activeElement)) form.scrollIntoView({ block: "nearest" });
  }
}

export function startGenerator() {
  form.addEventListener("submit", generate);
  button.disabled = false;
}
