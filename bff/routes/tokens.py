"""The routes that mint tokens: droplinked's storefront preview, and Neuroon's widget."""

import re
from functools import partial
from urllib.parse import quote

from flask import Response

from bff.body import invalid, parse_object, read_body
from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import Refusal
from bff.pipeline import Route
from bff.replies import json_reply, not_configured
from bff.services import Services
from bff.vendors.tokens import neuroon
from bff.vendors.tokens.droplinked import DroplinkedVendor, mint_preview_token, timestamp

_OBJECT_ID = re.compile("[0-9a-fA-F]{24}")


def preview_route(services: Services, vendor: DroplinkedVendor) -> Route:
    handler = partial(_preview_token, services, vendor)
    return Route("preview_token", ["POST"], ["/v2/storefront/preview-token"], handler)


def widget_route(services: Services, vendor: neuroon.NeuroonVendor) -> Route:
    def widget_token(context: RequestContext) -> Response:
        if vendor.tokens is None:
            raise not_configured("The widget", neuroon.NEEDS)
        services.gate.admit(context)
        token, expires_at = vendor.tokens.current()
        return json_reply({"token": token, "expiresAt": expires_at * 1000})

    return Route("widget_token", ["GET"], ["/internal/neuroon-token"], widget_token)


def _preview_token(
    services: Services, vendor: DroplinkedVendor, context: RequestContext
) -> Response:
    if not vendor.secret and not vendor.has_jwt:
        needs = "PREVIEW_TOKEN_SECRET, and JWT_SECRET or JWT_JWKS_URL"
        raise not_configured("Previewing", needs)
    caller = services.gate.admit(context, needs_claims=True)
    if not _has_claim(caller, *vendor.merchant_claim):
        raise Refusal(403, "forbidden", "Only a merchant can preview. Sign in as one.")
    shop_id = parse_object(read_body(context.request)).get("shopId")
    if not isinstance(shop_id, str) or not _OBJECT_ID.fullmatch(shop_id):
        raise invalid("The shopId must be 24 hexadecimal digits.")
    if shop_id != caller.claims.get("shopId"):
        raise Refusal(403, "wrong_shop", "You can preview only your own shop.")
    if not vendor.secret:
        message = "The gateway cannot sign previews until PREVIEW_TOKEN_SECRET is set."
        raise Refusal(500, "server_misconfigured", message)

    hosts_slug = services.hooks.preview_slug and services.hooks.preview_slug(caller)
    slug = hosts_slug or caller.claims.get("shopSlug")
    if not isinstance(slug, str) or not slug.strip("."):
        slug = shop_id
    preview = mint_preview_token(shop_id, vendor.secret, caller=caller.id, request_id=context.id)
    token, expires_at = preview.token, timestamp(preview.expires_at)
    url = vendor.url_template.format(slug=quote(slug, safe="", errors="replace"), token=token)
    return json_reply({"previewToken": token, "expiresAt": expires_at, "previewUrl": url})


def _has_claim(caller: Caller, name: str, wanted: str) -> bool:
    """Whether the claim is the wanted value, or a list (of roles, say) that holds it."""
    claim = caller.claims.get(name)
    held = claim if isinstance(claim, list | tuple) else [claim]
    return any(wanted == (str(item).lower() if isinstance(item, int) else item) for item in held)
