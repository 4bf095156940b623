"""Storefront preview tokens and widget tokens."""

import re
from urllib.parse import quote

from flask import Response

from bff.caller import Caller
from bff.errors import Refusal
from bff.gate.visit import Visit
from bff.signing.preview import mint_preview_token, timestamp
from bff.web.body import invalid, parse_object, read_body
from bff.web.replies import json_reply, not_configured
from bff.web.services import Services

WIDGET_SETTINGS = "NEUROON_SHOP_ID and NEUROON_API_KEY"
_OBJECT_ID = re.compile("[0-9a-fA-F]{24}")


def preview_token(services: Services, visit: Visit) -> Response:
    settings = services.settings.preview
    if settings is None:
        raise not_configured("Previewing", "PREVIEW_TOKEN_SECRET, and JWT_SECRET or JWT_JWKS_URL")
    caller = services.gate.admit(visit, needs_claims=True)
    if not _has_claim(caller, *settings.merchant_claim):
        raise Refusal(403, "forbidden", "Only a merchant can preview. Sign in as one.")
    shop_id = parse_object(read_body(visit.request)).get("shopId")
    if not isinstance(shop_id, str) or not _OBJECT_ID.fullmatch(shop_id):
        raise invalid("The shopId must be 24 hexadecimal digits.")
    if shop_id != caller.claims.get("shopId"):
        raise Refusal(403, "wrong_shop", "You can preview only your own shop.")
    if not settings.secret:
        message = "The gateway cannot sign previews until PREVIEW_TOKEN_SECRET is set."
        raise Refusal(500, "server_misconfigured", message)

    slug = (services.preview_slug and services.preview_slug(caller)) or caller.claims.get(
        "shopSlug"
    )
    if not isinstance(slug, str) or not slug.strip("."):
        slug = shop_id
    preview = mint_preview_token(shop_id, settings.secret, caller=caller.id, request_id=visit.id)
    url = settings.url_template.format(
        slug=quote(slug, safe="", errors="replace"), token=preview.token
    )
    expires_at = timestamp(preview.expires_at)
    return json_reply({"previewToken": preview.token, "expiresAt": expires_at, "previewUrl": url})


def widget_token(services: Services, visit: Visit) -> Response:
    if services.widget_tokens is None:
        raise not_configured("The widget", WIDGET_SETTINGS)
    services.gate.admit(visit)
    token, expires_at = services.widget_tokens.current()
    return json_reply({"token": token, "expiresAt": expires_at * 1000})


def _has_claim(caller: Caller, name: str, wanted: str) -> bool:
    """A claim may be the value, or a list (of roles, say) that holds it."""
    claim = caller.claims.get(name)
    held = claim if isinstance(claim, list | tuple) else [claim]
    return any(wanted == (str(item).lower() if isinstance(item, int) else item) for item in held)
