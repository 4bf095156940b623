// The visitor's own picture, chosen with the button or dropped anywhere on the page.

import { uploadFile } from "/api/bff.js";
import { addArtwork, byId, clearProblem, showProblem } from "./page.js";

const MAX_SIDE = 640;

const [button, input] = [byId("upload"), byId("file")];
const [cancel, progress] = [byId("cancel-upload"), byId("upload-progress")];
let running; // the AbortController of the upload in progress

function showStatus(text, { isRunning = false } = {}) {
  if (!isRunning && document.activeElement === cancel) button.focus();
  byId("upload-status").textContent = text;
  progress.hidden = cancel.hidden = !isRunning;
}

/**
 * Returns the picture, scaled down if it is large. A real shop would upload the original, but the
 * stand-in edge cannot resize, and embeds the whole file in every mockup.
 */
async function scaledDown(file) {
  if (!input.accept.split(",").includes(file.type)) return file; // the gateway will refuse it
  const bitmap = await createImageBitmap(file).catch(() => undefined);
  if (!bitmap) throw new Error(`${file.name} is not a picture that this browser can read.`);
  const scale = MAX_SIDE / Math.max(bitmap.width, bitmap.height);
  if (scale >= 1) return file;
  const [width, height] = [bitmap.width, bitmap.height].map((side) => Math.ceil(side * scale));
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = Object.assign(canvas.getContext("2d"), { imageSmoothingQuality: "high" });
  context.drawImage(bitmap, 0, 0, width, height);
  return new Promise((resolve) => canvas.toBlob(resolve, file.type));
}

async function upload(file) {
  running?.abort();
  const { signal } = (running = new AbortController());
  clearProblem();
  progress.value = 0;
  showStatus(`Uploading ${file.name}…`, { isRunning: true });
  try {
    const onProgress = ({ fraction }) => (progress.value = fraction);
    const { publicUrl } = await uploadFile(await scaledDown(file), { signal, onProgress });
    addArtwork(publicUrl, file.name);
    showStatus(`${file.name} went straight to the bucket, and is on every mockup.`);
  } catch (error) {
    if (signal.aborted) return;
    showStatus("");
    showProblem(error);
  }
}

function acceptDrops() {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  const showTarget = (isShown) => document.body.classList.toggle("dropping", isShown);
  document.addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    showTarget(true);
  });
  document.addEventListener("dragleave", (event) => event.relatedTarget || showTarget(false));
  document.addEventListener("drop", (event) => {
    showTarget(false);
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    if (location.hash === "#drafts") location.hash = "#shop";
    upload(event.dataTransfer.files[0]);
  });
}

export function startUploader() {
  button.addEventListener("click", () => input.click());
  input.addEventListener("change", () => {
    if (input.files.length) upload(input.files[0]);
    input.value = ""; // so that choosing the same file again is a change too
  });
  cancel.addEventListener("click", () => {
    running.abort();
    showStatus("The upload was cancelled.");
  });
  acceptDrops();
  button.disabled = false;
}
