"""Keeps secrets out of Sentry's events, in a process that has imported Sentry.

By default Sentry sends each stack frame's local variables and the request's body, and hides other
values only if their names look secret. The gateway does not depend on the package.
"""

import sys
import sysconfig
import traceback
from functools import cache, partial
from typing import Any

Event = dict[str, Any]

FILTERED = "[Filtered]"
SAFE_HEADERS = frozenset(
    {"accept", "content-length", "content-type", "host", "origin", "user-agent", "x-request-id"}
)
SECRET_HEADERS = frozenset(
    {"authorization", "bff-proxy-secret", "bff-token", "cookie", "x-api-key", "x-turnstile-token"}
)


def hide_local_variables() -> None:
    """From now on, drop libraries' variables from every stack that passes through the gateway."""
    if "sentry_sdk" in sys.modules:
        _add_global_processor()


def hide_request(*, is_ours: bool) -> None:
    """Drop the current request's credentials from its events, and its body too if `is_ours`."""
    sentry = sys.modules.get("sentry_sdk")
    # Only with that integration does each request have a scope of its own.
    if sentry and hasattr(sentry, "get_client") and sentry.get_client().get_integration("flask"):
        _add_global_processor()
        scope = sentry.Scope.get_isolation_scope()
        scope.add_event_processor(partial(_scrub_request, is_ours=is_ours))


@cache
def _add_global_processor() -> None:
    sys.modules["sentry_sdk.scope"].add_global_event_processor(_scrub_stacks)


def _scrub_request(event: Event, hint: object, *, is_ours: bool) -> Event:
    request = event.get("request", {})
    for part in ("cookies", "data", "query_string") if is_ours else ("cookies",):
        request.pop(part, None)
    for name in (headers := request.get("headers", {})):
        if name.lower() not in SAFE_HEADERS if is_ours else name.lower() in SECRET_HEADERS:
            headers[name] = FILTERED
    return event


def _scrub_stacks(event: Event, hint: object) -> Event:
    if event.keys().isdisjoint(("exception", "threads", "type")) and _is_inside_gateway():
        event["threads"] = {"values": []}  # or Sentry adds the stack to a message, after this
    entries = [
        e for part in ("exception", "threads") for e in event.get(part, {}).get("values", ())
    ]
    frames = [f for entry in entries for f in (entry.get("stacktrace") or {}).get("frames", ())]
    if any(map(_is_gateways, frames)):
        # Flask's frames hold the request, and those of requests and redis-py hold our keys.
        libraries = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
        for frame in frames:
            path = frame.get("abs_path") or ""
            if _is_gateways(frame) or path.startswith(libraries) or "-packages" in path:
                frame.pop("vars", None)
    return event


def _is_inside_gateway() -> bool:
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("bff.") and module != __name__ for module in modules)


def _is_gateways(frame: dict[str, Any]) -> bool:
    return str(frame.get("module")).partition(".")[0] == "bff"
