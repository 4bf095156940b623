"""A stand-in for the vendor's API: realtime grants, AI generation and sandbox shops."""

import secrets
import time
from urllib.parse import quote

from bff.sandbox.artwork import draw_artwork, title_of
from bff.sandbox.edge import signature_error
from bff.sandbox.realtime import Realtime
from bff.sandbox.standin import (
    NOT_FOUND,
    Reply,
    Request,
    StandIn,
    error_reply,
    json_reply,
    svg_reply,
)

GENERATE_SCOPE = "ai:generate"
REALTIME_SCOPE = "mockups:realtime"
PROMPT_CHARACTERS_DRAWN = 120


class Api(StandIn):
    def __init__(
        self, *, shop_id: str, secret: str, keys: dict[str, set[str]], realtime: Realtime
    ) -> None:
        self.shop_id = shop_id
        self.secret = secret
        self.keys = keys  # each key's scopes
        self.accepts_signed_grants = True
        self.grant_seconds: float = 60
        self.billed_prompts: list[str] = []
        self._realtime = realtime

    def artwork_url(self, title: str) -> str:
        """Return the URL of the picture for `title`. It is drawn on request, so nothing is kept."""
        return f"{self.url}/artwork/{quote(title, safe='', errors='replace')}.svg"

    def answer(self, request: Request) -> Reply:
        match request.method, request.path:
            case "POST", "/realtime/grant":
                return self._check_grant_request(request) or self._grant(request)
            case "POST", "/ai-generations/generate":
                return self._check_key(request, GENERATE_SCOPE) or self._generate(request)
            case "POST", "/shops/sandbox":
                return self._create_shop()
            case "GET" | "HEAD", path if path.startswith("/artwork/"):
                return svg_reply(draw_artwork(title_of(path)))
        return NOT_FOUND

    def _check_key(self, request: Request, scope: str) -> Reply | None:
        scopes = self.keys.get(request.headers.get("x-api-key", ""))
        if scopes is None:
            return error_reply(401, "unauthenticated", "The API key is missing or unknown")
        if scope not in scopes:
            return error_reply(403, "permission_denied", f"The API key lacks the scope {scope}")
        return None

    def _check_grant_request(self, request: Request) -> Reply | None:
        is_signed = "signature" in request.query and "x-api-key" not in request.headers
        if not (is_signed and self.accepts_signed_grants):
            return self._check_key(request, REALTIME_SCOPE)
        if error := signature_error(request.target, self.secret):
            return error_reply(403, "permission_denied", error)
        return None

    def _grant(self, request: Request) -> Reply:
        if "shop" not in request.json:
            return error_reply(400, "invalid_argument", "shop is required")
        if request.json["shop"] != self.shop_id:
            return error_reply(404, "not_found", "No such shop")
        expires_at = time.time() + self.grant_seconds
        token = self._realtime.admit_until(expires_at)
        return json_reply(200, {"token": token, "expiresAt": int(expires_at * 1000)})

    def _generate(self, request: Request) -> Reply:
        prompt = request.json.get("prompt")
        if not isinstance(prompt, str) or not prompt.strip():
            return error_reply(400, "invalid_argument", "prompt is required")
        title = prompt.strip()[:PROMPT_CHARACTERS_DRAWN]
        self.billed_prompts.append(title)
        return json_reply(200, {"images": [{"url": self.artwork_url(title)}]})

    def _create_shop(self) -> Reply:
        api_key = f"key_{secrets.token_hex(20)}"
        self.keys[api_key] = {GENERATE_SCOPE}  # as documented, it cannot ask for grants
        user_code = secrets.token_hex(4).upper()
        claim = {
            "user_code": user_code,
            "verification_uri": f"{self.url}/claim",
            "verification_uri_complete": f"{self.url}/claim?user_code={user_code}",
            "claim_token": secrets.token_urlsafe(),
            "expires_in": 86_400,
        }
        # There is one shop here, so what is handed out works at the edge.
        shop = {"shop_id": self.shop_id, "shop_secret": self.secret, "api_key": api_key}
        return json_reply(200, {**shop, "api_key_scopes": [GENERATE_SCOPE], "claim": claim})
