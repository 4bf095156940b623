import { createHash, timingSafeEqual } from "node:crypto";

const digest = (text) => createHash("sha256").update(String(text)).digest();

/** Compares in constant time. Nothing matches a secret that is not set. */
export const isSameSecret = (given, expected) =>
  Boolean(expected) && timingSafeEqual(digest(given), digest(expected));
