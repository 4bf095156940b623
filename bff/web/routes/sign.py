"""POST /api/sign"""

import logging

from flask import Response

from bff.errors import Refusal, UrlError
from bff.gate.visit import Visit
from bff.observe.log import log_event
from bff.web.body import invalid, parse_object, read_body
from bff.web.replies import json_reply, not_configured
from bff.web.services import Services

MAX_BATCH = 200
SIGNING_SETTINGS = (
    "SNOWCONE_SHOP_ID and SNOWCONE_SHOP_SECRET, or the THUMBOR_*, IMGPROXY_* or IMGIX_* settings"
)


def sign(services: Services, visit: Visit) -> Response:
    if not services.signer:
        raise not_configured("Signing", SIGNING_SETTINGS)
    caller = services.gate.admit(visit)
    urls = parse_object(read_body(visit.request)).get("urls")
    if not isinstance(urls, list):
        raise invalid('The body must be {"urls": ["https://...", ...]}.')
    if len(urls) > MAX_BATCH:
        raise Refusal(413, "too_large", f"A batch may have {MAX_BATCH} URLs. Split this one.")

    signed: list[str | None] = []
    errors = []
    for index, url in enumerate(urls):
        try:
            if not isinstance(url, str):
                raise UrlError("invalid_url", "A URL must be a string.")
            signed.append(services.signer.sign(url))
        except UrlError as error:
            signed.append(None)
            errors.append({"index": index, "code": error.code, "message": error.message})

    # The cost is known only now. A refused batch's signatures never leave this function.
    distinct = len(set(signed) - {None})
    rates = services.settings.rates["sign"]
    services.limiter.admit("sign", rates, caller, visit.guest_address, cost=distinct or 1)
    if distinct:
        services.usage.count(caller.id, "sign", distinct)
        if services.metrics:
            services.metrics.count_urls(distinct)
    if errors:
        reason = ", ".join(sorted({str(error["code"]) for error in errors}))
        log_event(logging.INFO, "urls_refused", **visit.for_log, count=len(errors), reason=reason)
    return json_reply({"urls": signed, "errors": errors})
