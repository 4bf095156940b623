"""POST /api/upload-grant: signs a PUT that takes one file straight to the shop's bucket."""

import logging
from functools import partial

from flask import Response

from bff.body import invalid, parse_object, read_body
from bff.context import RequestContext
from bff.errors import Refusal
from bff.log import log_event
from bff.pipeline import Route
from bff.replies import json_reply
from bff.services import Services
from bff.signing.expiry import iso_time
from bff.vendors.s3.uploads import MEGABYTE, Uploads


def routes(services: Services, uploads: Uploads | None) -> list[Route]:
    """The route, or none for a shop without a bucket, which may have its own at this path."""
    if uploads is None:
        return []
    handler = partial(upload_grant, services, uploads)
    return [Route("upload", ["POST"], ["/api/upload-grant"], handler)]


def upload_grant(services: Services, uploads: Uploads, context: RequestContext) -> Response:
    caller = services.paid_calls.admit(context)
    content_type, size = _requested_file(context, uploads)
    services.controls.refuse_if_paused()

    # The gateway never learns whether the PUT was made, so it is the grant that counts.
    megabytes = -(-size // MEGABYTE)
    services.upload_limits.admit(caller, context.guest_address, megabytes)
    services.usage.count(caller.id, "upload")
    services.usage.count(caller.id, "upload_mb", megabytes)
    if services.metrics:
        services.metrics.count_upload(megabytes)

    grant = uploads.grant(content_type, size)
    # The key does not show who uploaded a file, so this line is the only record of that.
    log_event(logging.INFO, "upload_granted", **context.log_fields, key=grant.key, size=size)
    return json_reply(
        {
            "method": "PUT",
            "url": grant.url,
            "headers": grant.headers,
            "key": grant.key,
            "publicUrl": grant.public_url,
            "expiresAt": iso_time(int(grant.expires_at.timestamp())),
        }
    )


def _requested_file(context: RequestContext, uploads: Uploads) -> tuple[str, int]:
    """Return the type and size in the request's body, or refuse them."""
    fields = parse_object(read_body(context.request))
    content_type, size = fields.get("contentType"), fields.get("size")
    if not isinstance(content_type, str):
        raise invalid('The contentType must be the file\'s media type, such as "image/png".')
    if isinstance(size, float) and size.is_integer():  # in JSON, 5.0 is the same number as 5
        size = int(size)
    if type(size) is not int or size < 1:
        raise invalid("The size must be the file's length in bytes, a whole number from 1.")
    if content_type.lower() not in uploads.types:
        message = f"This type of file cannot be uploaded. Choose one of {', '.join(uploads.types)}."
        raise Refusal(415, "unsupported_media_type", message, data={"types": list(uploads.types)})
    if size > (max_bytes := uploads.max_megabytes * MEGABYTE):
        message = f"A file may be {uploads.max_megabytes} MB at most. Choose a smaller one."
        raise Refusal(413, "too_large", message, data={"maxBytes": max_bytes})
    return content_type.lower(), size
