// Built from the source in static/client by `make client`. Do not edit.
import { SignerOptions, Signer } from './index.js';

/**
 * The entries for `rewrites` in next.config that put the gateway's public routes on the app's own
 * origin. A rewrite cannot add a header, so under `BFF_PROXY_SECRET` use `gatewayProxy`.
 *
 * @param {string | URL} [gateway] Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
 */
export function gatewayRewrites(gateway?: string | URL): {
    source: string;
    destination: string;
    basePath: false;
}[];
/**
 * Makes the function for Next.js's proxy (middleware) file. It forwards the gateway's public routes
 * with the proxy secret and the visitor's address, and gives undefined for every other request.
 *
 * Settings are read at each request, so a build needs none. Without a secret it forwards neither
 * header, which suits development.
 */
export function gatewayProxy({ gateway, secret, addressHeader }?: GatewayProxyOptions): (request: Request) => Promise<Response | undefined>;
/**
 * Makes a signer for Server Components. It asks the gateway as `user:sign-gateway/next`, with a
 * token of its own unless `headers` are given. Make one for the module, so that pages share its
 * cache.
 *
 * No visitor passes the gate here, so never sign a value that came from the request.
 */
export function serverSigner({ gateway, secret, claims, proxySecret, headers, ...options }?: ServerSignerOptions): Signer;
export type GatewayProxyOptions = {
    /**
     * Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
     */
    gateway?: string | URL;
    /**
     * The gateway's `BFF_PROXY_SECRET`, by default from that variable.
     */
    secret?: string;
    /**
     * The header in which your host or load balancer states the
     * visitor's address. Of a list, the last entry is used. Default `GATEWAY_ADDRESS_HEADER`, or on
     * Vercel `x-real-ip`.
     */
    addressHeader?: string;
};
export type ServerTokenOptions = {
    /**
     * Default `GATEWAY_URL`, or else `http://127.0.0.1:8000`.
     */
    gateway?: string | URL;
    /**
     * The gateway's `JWT_SECRET`, by default from that variable. Give bytes for a base64 one.
     */
    secret?: string | Uint8Array;
    /**
     * More claims for the token, such as `aud`, `iss` or `tier`.
     */
    claims?: Record<string, unknown>;
    /**
     * The gateway's `BFF_PROXY_SECRET`, by default from that variable.
     */
    proxySecret?: string;
};
export type ServerSignerOptions = SignerOptions & ServerTokenOptions;

export {};
