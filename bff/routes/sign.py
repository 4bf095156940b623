"""POST /api/sign: signs a batch of image URLs."""

import logging
from contextlib import suppress
from functools import partial

import msgspec
from flask import Response

from bff.body import invalid, parse_object, read_body
from bff.caller import Caller
from bff.configuration import SIGNING_SETTINGS
from bff.context import RequestContext
from bff.errors import Refusal, UrlError
from bff.log import log_event
from bff.pipeline import Route
from bff.replies import json_reply, not_configured
from bff.services import Services
from bff.signing.expiry import Expiry, iso_time
from bff.signing.signer import LimitReached

MAX_BATCH = 200
# Up to this size, signing a batch costs less than asking the store about its limits first.
SMALL_BODY_BYTES = 32 * 1024


class _SignRequest(msgspec.Struct, forbid_unknown_fields=True):
    """A well-formed request body. Nothing in it can nest, so its depth needs no check."""

    urls: list[str]


_decode_request = msgspec.json.Decoder(_SignRequest).decode


def route(services: Services) -> Route:
    return Route("sign", ["POST"], ["/api/sign"], partial(sign, services))


def sign(services: Services, context: RequestContext) -> Response:
    """Admit the caller, sign what may be signed, and count each distinct URL against its limit."""
    if not services.signer:
        raise not_configured("Signing", SIGNING_SETTINGS)
    caller = services.gate.admit(context)
    body = read_body(context.request)
    expiry = services.signer.current_expiry()
    if len(body) > SMALL_BODY_BYTES or services.limiter.has_refused("sign", caller):
        signed, refused = _sign_within_limit(services, context, caller, _urls_in(body), expiry)
    else:
        signed, refused = services.signer.sign_batch(_urls_in(body), expiry=expiry)

    # The cost is known only now. A refused batch's signatures never leave this function.
    distinct = len(set(filter(None, signed)))
    rates = services.settings.quota.rates["sign"]
    services.limiter.admit("sign", rates, caller, context.guest_address, cost=distinct or 1)
    if distinct:
        services.usage.count(caller.id, "sign", distinct)
        if services.metrics:
            services.metrics.count_urls(distinct)
    errors = []
    if refused:
        errors = [{"index": i, "code": e.code, "message": e.message} for i, e in refused.items()]
        reason = ", ".join(sorted({error.code for error in refused.values()}))
        log_event(
            logging.INFO, "urls_refused", **context.log_fields, count=len(errors), reason=reason
        )
    if expiry and services.signer.any_expire(signed):
        return json_reply({"urls": signed, "errors": errors, "expiresAt": iso_time(expiry.at)})
    return json_reply({"urls": signed, "errors": errors})


def _sign_within_limit(
    services: Services,
    context: RequestContext,
    caller: Caller,
    urls: list[str],
    expiry: Expiry | None,
) -> tuple[list[str | None], dict[int, UrlError]]:
    """Sign a batch, but stop as soon as it passes what the caller's rate limits have left."""
    rates = services.settings.quota.rates["sign"]
    at_most = len(set(urls)) or 1
    state = services.limiter.state("sign", rates, caller, context.guest_address, cost=at_most)
    if state.remaining:
        with suppress(LimitReached):
            return services.signer.sign_batch(urls, most=state.remaining, expiry=expiry)
    raise state.refusal(at_most)


def _urls_in(body: bytes) -> list[str]:
    try:
        urls = _decode_request(body).urls
    except (ValueError, msgspec.MsgspecError):
        listed = parse_object(body).get("urls")
        if not isinstance(listed, list):
            raise invalid('The body must be {"urls": ["https://...", ...]}.') from None
        # Anything but a string fails alone, as an empty one does.
        urls = [url if isinstance(url, str) else "" for url in listed[: MAX_BATCH + 1]]
    if len(urls) > MAX_BATCH:
        raise Refusal(413, "too_large", f"A batch may have {MAX_BATCH} URLs. Split this one.")
    return urls
