// The product grid: endless, and redrawn for whatever the shopper picks.

import { bffSigner, signImagesWith } from "/api/bff.js";
import { addTo, byId, catalog, clearProblem, pickedDesign } from "./page.js";

const PAGE_SIZE = 24;
const CARDS_PER_EDITION = 4;

const grid = byId("grid");
const signer = bffSigner("/api/sign");
const everSigned = new Set();

async function sign(url) {
  const signed = await signer(url);
  if (!everSigned.has(url)) {
    everSigned.add(url);
    addTo("urls-signed", 1);
    clearProblem();
  }
  return signed;
}

const productAt = (index) => catalog.products[index % catalog.products.length];
const editionAt = (index) => Math.floor(index / CARDS_PER_EDITION);

function mockupUrl(index) {
  const query = new URLSearchParams({ ...pickedDesign(), shop: catalog.shop });
  if (editionAt(index) > 0) query.set("design", editionAt(index));
  return `${catalog.edge}/${productAt(index).id}?${query}`;
}

function addCard() {
  const index = grid.children.length;
  const card = byId("card").content.cloneNode(true);
  card.querySelector("h2").textContent = productAt(index).name;
  card.querySelector(".price").textContent = `$${productAt(index).price}`;
  card.querySelector(".edition").textContent = `Edition ${editionAt(index)}`;
  card.querySelector("img").dataset.signSrc = mockupUrl(index);
  grid.append(card);
  // Signing ahead makes a page one request, not one a row. Each image reports its own failure.
  sign(mockupUrl(index)).catch(() => {});
}

function addPage() {
  for (let count = 0; count < PAGE_SIZE; count++) addCard();
}

function redraw() {
  grid.querySelectorAll("img").forEach((image, index) => {
    image.dataset.signSrc = mockupUrl(index);
  });
}

export function startGrid() {
  signImagesWith(sign);
  addPage();
  // The shopper may have picked while the challenge was running.
  if (byId("picker").querySelector(":checked:not(:default)")) redraw();
  byId("picker").addEventListener("change", redraw);
  new IntersectionObserver((entries) => entries.at(-1).isIntersecting && addPage(), {
    rootMargin: "400px",
  }).observe(byId("grid-end"));
}
