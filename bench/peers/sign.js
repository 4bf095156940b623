// What all three peers do for POST /api/sign. Each framework's file only moves the bytes.
//
// They get every advantage that the gateway has: keys prepared once, verified tokens remembered
// for a minute, and one Redis round trip, which concurrent requests share.
import { createHmac, createSecretKey } from "node:crypto";
import { createVerifier } from "fast-jwt";
import { Redis } from "ioredis";
import { RateLimiterRedis, RateLimiterRes } from "rate-limiter-flexible";

const IMAGE_ORIGIN = "https://img.snowcone.app";
const PRODUCT_PATH = /^\/[^/]+$/;
const MAX_BATCH = 200;
export const MAX_BODY_BYTES = 2 * 1024 * 1024;

/** Returns `async ({ authorization, fetchSite, body }) => ({ status, json })`. */
export function createSignRoute(env) {
  const shop = env.SNOWCONE_SHOP_ID;
  const shopKey = createSecretKey(env.SNOWCONE_SHOP_SECRET, "utf8");
  const verifyToken = createVerifier({
    key: env.JWT_SECRET,
    algorithms: ["HS256"],
    requiredClaims: ["sub", "exp"],
    cache: 8192,
    cacheTTL: 60_000,
    cacheKeyBuilder: (token) => token, // the default hashes it on every request
  });
  const limiter = new RateLimiterRedis({
    storeClient: new Redis(env.REDIS_URL, { enableAutoPipelining: true }),
    keyPrefix: env.LIMIT_PREFIX,
    points: Number(env.LIMIT_PER_MINUTE),
    duration: 60,
  });

  function userOf(authorization) {
    if (!authorization?.startsWith("Bearer ")) return null;
    try {
      return verifyToken(authorization.slice("Bearer ".length)).sub;
    } catch {
      return null;
    }
  }

  function sign(text) {
    const url = typeof text === "string" ? URL.parse(text) : null;
    if (!url) return { code: "invalid_url" };
    if (url.origin !== IMAGE_ORIGIN) return { code: "origin_not_allowed" };
    if (!PRODUCT_PATH.test(url.pathname)) return { code: "path_not_allowed" };
    const shops = url.searchParams.getAll("shop");
    if (shops.length !== 1 || shops[0] !== shop) return { code: "wrong_shop" };

    const target = url.pathname + url.search;
    const signature = createHmac("sha256", shopKey).update(target).digest("hex");
    return { url: `${IMAGE_ORIGIN}${target}&signature=${signature}${url.hash}` };
  }

  return async function signRoute({ authorization, fetchSite, body }) {
    if (fetchSite && fetchSite !== "same-origin" && fetchSite !== "none") {
      return refusal(403, "cross_origin");
    }
    const user = userOf(authorization);
    if (user === null) return refusal(401, "invalid_token");
    if (!Array.isArray(body?.urls)) return refusal(400, "invalid_request");
    if (body.urls.length > MAX_BATCH) return refusal(413, "too_large");

    try {
      await limiter.consume(user, body.urls.length || 1);
    } catch (error) {
      if (error instanceof RateLimiterRes) return refusal(429, "rate_limited");
      throw error;
    }

    const errors = [];
    const urls = body.urls.map((text, index) => {
      const { url = null, code } = sign(text);
      if (code) errors.push({ index, code });
      return url;
    });
    return { status: 200, json: { urls, errors } };
  };
}

function refusal(status, code) {
  return { status, json: { code } };
}
