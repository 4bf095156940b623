// The merchant's view: the draft storefront in an iframe, behind a preview token.

import { gatedFetch } from "/api/bff.js";
import { byId, showProblem } from "./page.js";

const links = byId("preview-links");

async function freshPreviewUrl() {
  const login = await fetch("/demo/merchant-login", { method: "POST" });
  const { jwt, shopId } = await login.json();
  const response = await gatedFetch("/v2/storefront/preview-token", {
    headers: { Authorization: `Bearer ${jwt}` },
    json: { shopId },
  });
  return (await response.json()).previewUrl;
}

export async function startDrafts() {
  const picked = links.elements.link.value;
  try {
    const url = picked || (await freshPreviewUrl());
    if (links.elements.link.value === picked) byId("draft").src = url;
  } catch (error) {
    showProblem(error);
  }
}

links.addEventListener("change", startDrafts);
