// The events that the client dispatches. JSDoc cannot declare globals, so they are written here.

import type { GatewayError } from "./errors.js";

declare global {
  interface DocumentEventMap {
    /** This tab has solved a challenge, and the gateway has accepted it. */
    "bff:challenge": Event;
    /** A call has ended that may have changed what `/api/usage` reports. */
    "bff:usage": Event;
  }
  interface GlobalEventHandlersEventMap {
    /** Bubbles from an `<img data-sign-src>` that was not signed. Cancel it to mute the console. */
    "bff:error": CustomEvent<GatewayError>;
  }
}
