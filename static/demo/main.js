import { startDescriber } from "./describer.js";
import { startDrafts } from "./drafts.js";
import { startEditor, stopEditor } from "./editor.js";
import { startGenerator } from "./generator.js";
import { startGrid } from "./grid.js";
import { byId, clearProblem, showProblem } from "./page.js";
import { refreshUsage, startPanel } from "./panel.js";
import { startUploader } from "./uploader.js";

function showView() {
  const view = ["editor", "drafts"].find((name) => location.hash === `#${name}`) ?? "shop";
  for (const part of document.querySelectorAll("[data-view]")) {
    part.hidden = !part.dataset.view.includes(view);
  }
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${view}` ? "page" : null;
  }
  if (view === "editor") startEditor();
  else stopEditor();
  if (view === "drafts") startDrafts();
}

document.addEventListener("bff:error", (event) => {
  event.preventDefault();
  showProblem(event.detail);
});
byId("picker").addEventListener("change", clearProblem);
addEventListener("hashchange", clearProblem);
addEventListener("hashchange", showView);

startPanel();
showView();
// The panel's question meets the challenge, so the grid's first request is also its only one.
await refreshUsage().catch(showProblem);
startGrid();
startGenerator();
startUploader();
startDescriber();
