// Reads the unsigned URLs of an <img> and its <source>s, signs them, and writes the results.

import { absolute } from "./address.js";
import { isTransient } from "./errors.js";
import { signCandidates } from "./signer.js";

// As HTML reads it: a URL may hold commas, and ends at a space or at the commas before one.
const CANDIDATE = /([^\s,](?:\S*[^\s,])?)(\s[^,]*)?/g;

const written = { src: new WeakMap(), srcset: new WeakMap() }; // by element

/** Each attribute to be set, with its unsigned value. `src` is last, so that it loads no spare. */
export function sourcesOf(image) {
  const { signSrc, signSrcset } = image.dataset;
  const picture = image.parentElement?.localName === "picture" ? image.parentElement : undefined;
  const sources = [...(picture?.querySelectorAll("source") ?? []), image].flatMap((element) => {
    const { dataset } = element;
    const marked = dataset.signSrcset || (element !== image && dataset.signSrc);
    if (marked) return { element, name: "srcset", unsigned: marked };
    // A plain srcset would win over the signed src. What it has from the same server is signed.
    const origin = originOf(signSrc || candidatesOf(signSrcset ?? "")[0]?.url);
    const unsigned = originalValue(element, "srcset") ?? "";
    const needsSigning = origin && candidatesOf(unsigned).some((c) => originOf(c.url) === origin);
    return needsSigning ? { element, name: "srcset", unsigned, origin } : [];
  });
  return signSrc ? [...sources, { element: image, name: "src", unsigned: signSrc }] : sources;
}

/**
 * Signs every candidate of an image. Gives the `values` for its attributes, without the candidates
 * that were refused, the `urls` that were signed, and an `error` if any candidate is missing.
 */
export async function signSources(sources) {
  const results = await Promise.all(sources.map(signSource));
  const urls = results.flatMap((result) => result.urls);
  const errors = results.flatMap((result) => result.errors);
  // A refused `src` takes the last signed candidate, or the picture before it would stay.
  const fallbackFor = ({ name }) => (name === "src" ? urls.at(-1) : "");
  const values = results.map(({ value }, index) => value || fallbackFor(sources[index]));
  return { values, urls, error: errors.find(isTransient) ?? errors[0] };
}

async function signSource({ name, unsigned, origin }) {
  const candidates = name === "src" ? [{ url: unsigned, descriptor: "" }] : candidatesOf(unsigned);
  const wanted = candidates.filter(({ url }) => !origin || originOf(url) === origin);
  const { signed, errors } = await signCandidates(wanted.map(({ url }) => url));
  // A plain srcset did not ask to be signed, so a refused URL may be public, or signed already.
  const isDropped = (error) =>
    error && (!origin || isTransient(error) || error.code === "too_large");
  const kept = candidates.flatMap((candidate) => {
    const index = wanted.indexOf(candidate);
    return isDropped(errors[index]) ? [] : (signed[index] ?? candidate.url) + candidate.descriptor;
  });
  return { value: kept.join(", "), urls: signed.filter(Boolean), errors: errors.filter(isDropped) };
}

export function writeSource({ element, name, unsigned }, signed) {
  written[name].set(element, { unsigned, signed, replaced: originalValue(element, name) });
  if (element.getAttribute(name) !== signed) element.setAttribute(name, signed);
}

/** Records that the page has set a `data-sign-*` attribute, even to the value that it had. */
export function markAsChanged(element) {
  for (const records of Object.values(written)) delete records.get(element)?.unsigned;
}

export const isNew = ({ element, name, unsigned }) =>
  written[name].get(element)?.unsigned !== unsigned;

/** Whether a DOM morph has put back the server's markup. Any other value is the page's own. */
export function wasReverted({ element, name }) {
  const last = written[name].get(element);
  const value = element.getAttribute(name);
  return last && value !== last.signed && (!value || value === last.replaced);
}

/** The attribute as the page wrote it. */
function originalValue(element, name) {
  const last = written[name].get(element);
  const value = element.getAttribute(name);
  return value === last?.signed ? last.replaced : value;
}

const candidatesOf = (srcset) =>
  [...srcset.matchAll(CANDIDATE)].map(([, url, descriptor = ""]) => ({ url, descriptor }));

function originOf(url) {
  try {
    return url && absolute(url).origin;
  } catch {
    return undefined; // the gateway will say what is wrong with it
  }
}
