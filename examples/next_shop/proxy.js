import { gatewayProxy } from "sign-gateway/next";

// Forwards the gateway's routes, and leaves the rest, such as /api/auth, to this app.
export const proxy = gatewayProxy();

export const config = { matcher: ["/api/:path*"] };
