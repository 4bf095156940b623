"""Snowcone's API: generation and realtime grants."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import quote

from bff.upstream.api import ApiFailure, check_status, logged_call
from bff.upstream.http import SMALL_REPLY_BYTES, HttpClient, Reply
from bff.upstream.redaction import cleaned, spellings
from bff.vendors.snowcone.settings import Shop

GRANT_SECONDS = 10
MAX_GENERATE_REPLY_BYTES = 16 * 1024 * 1024


@dataclass(frozen=True, repr=False)
class Grant:
    """A short-lived token for the realtime socket, and the URL that uses it."""

    token: str
    expires_at: object  # as the API gave it; its unit is not published
    url: str


class SnowconeApi:
    """A client for one shop.

    Each call returns a reply that is safe to pass on (2xx, or a 4xx that the caller caused), or
    raises `ApiFailure`.
    """

    def __init__(self, shop: Shop, *, http: HttpClient) -> None:
        self._shop = shop
        self._http = http
        self._secrets = spellings(shop.generate_key, shop.grant_key, shop.secret)

    def generate(self, body: bytes, *, timeout: float, log_fields: Mapping[str, object]) -> Reply:
        return self._post(
            "/ai-generations/generate",
            body,
            key=self._shop.generate_key,
            timeout=timeout,
            max_bytes=MAX_GENERATE_REPLY_BYTES,
            advice="Its operator must check SNOWCONE_SHOP_KEY and its ai:generate scope.",
            log_fields=log_fields,
        )

    def grant(self, *, log_fields: Mapping[str, object]) -> Grant | Reply:
        shop, target = self._shop, "/realtime/grant"
        advice = "Its operator must check SNOWCONE_API_KEY and its mockups:realtime scope."
        if not shop.grant_key and shop.secret:
            target += f"?shop={shop.id}"
            target += f"&signature={shop.recipe.keyed(shop.secret)(target)}"
            advice = "Its operator must set SNOWCONE_API_KEY, with the mockups:realtime scope."
        reply = self._post(
            target,
            json.dumps({"shop": shop.id}).encode(),
            key=shop.grant_key,
            timeout=GRANT_SECONDS,
            max_bytes=SMALL_REPLY_BYTES,
            advice=advice,
            log_fields=log_fields,
        )
        if reply.status >= 400:
            return reply
        fields = reply.json()
        token = fields.get("token")
        if not isinstance(token, str) or not token or "expiresAt" not in fields:
            cause = "the grant has no token or no expiresAt"
            raise ApiFailure("upstream_error", may_be_billed=True, cause=cause)
        separator = "&" if "?" in shop.realtime_url else "?"
        url = f"{shop.realtime_url}{separator}token={quote(token, safe='')}"
        return Grant(token, fields["expiresAt"], url)

    def _post(
        self,
        target: str,
        body: bytes,
        *,
        key: str | None,
        timeout: float,
        max_bytes: int,
        advice: str,
        log_fields: Mapping[str, object],
    ) -> Reply:
        path, _, signature = target.partition("&signature=")
        with logged_call(path, log_fields) as call:
            reply = self._http.send(
                "POST",
                self._shop.api_base + target,
                body=body,
                headers={"x-api-key": key} if key else {},
                timeout=timeout,
                max_bytes=max_bytes,
            )
            call.answered(reply.status)
        check_status(reply.status, advice)
        return cleaned(reply, self._secrets + spellings(signature))
