import { useEffect, useState } from "react";
import { whenExpiring } from "../expiry.js";
import { hintAtDroppedCandidate } from "../hints.js";
import { whenNear, whenWorthRetrying } from "../image-loading.js";
import { signCandidates } from "../signer.js";
import { useLatest } from "./use-latest.js";

/** @import { GatewayError } from "../index.js" */

/**
 * @typedef {object} SigningOptions
 * @property {(url: string) => Promise<string>} [signer]
 *   Default: the page's shared signer, which `signImagesWith` replaces.
 */

/**
 * Signs a URL, and again before its signature expires. The result's `url` is undefined on a
 * server, while first signing, and for no input.
 *
 * @param {string | URL | null | undefined} url
 * @param {SigningOptions} [options]
 * @returns {{ url: string | undefined, error: GatewayError | undefined }}
 */
export function useSignedUrl(url, { signer } = {}) {
  const { signed, error, isCurrent } = useSignedUrls(url ? [String(url)] : [], signer);
  return isCurrent ? { url: signed?.[0], error } : { url: undefined, error: undefined };
}

/**
 * Signs the candidates of one image. `signed` has a gap for each that was refused, and `error` is
 * set only if all were. Both are for earlier URLs until `isCurrent`.
 *
 * With `imageRef`, an expiring signature is renewed only while that image is near the viewport.
 */
export function useSignedUrls(urls, signer, imageRef = undefined) {
  const wanted = JSON.stringify(urls);
  const latestSigner = useLatest(signer ?? undefined);
  const [outcome, setOutcome] = useState(
    /** @type {{ wanted?: string, signed?: string[], error?: any }} */ ({}),
  );

  useEffect(() => {
    if (wanted === "[]") return;
    let stop, stopWatching;

    async function attempt(failures) {
      stop?.abort();
      const { signal } = (stop = new AbortController());
      const { signed, error } = await signCandidates(JSON.parse(wanted), latestSigner.current);
      if (signal.aborted) return;
      if (error) whenWorthRetrying(error, failures + 1, () => attempt(failures + 1), signal);
      if (signed.some(Boolean)) {
        if (error) hintAtDroppedCandidate(error);
        setOutcome({ wanted, signed });
        whenExpiring(signed, renew, signal);
      } else {
        // A renewal that fails must not blank a picture that is showing.
        setOutcome((last) => ({ ...(last.wanted === wanted && last), wanted, error }));
      }
    }

    function renew() {
      if (imageRef?.current) stopWatching = whenNear(imageRef.current, () => attempt(0));
      else attempt(0);
    }

    attempt(0);
    return () => {
      stop.abort();
      stopWatching?.();
    };
  }, [wanted, latestSigner, imageRef]);

  return { ...outcome, isCurrent: outcome.wanted === wanted };
}
