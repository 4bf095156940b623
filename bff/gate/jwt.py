"""The check that admits the user named by a JWT, in the Authorization header or a cookie."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any

import jwt

from bff.caller import Caller
from bff.context import RequestContext
from bff.errors import GatewayError, Refusal
from bff.gate.cache import VerifiedCache
from bff.gate.claims import anonymous_mark, is_id, tier_from, value_at
from bff.gate.delegation import PREFIX as DELEGATION_PREFIX
from bff.gate.jwks import Key, KeySet, KeysUnavailableError
from bff.gate.refusals import auth_unavailable
from bff.lifecycle import Lifecycle
from bff.log import Notices
from bff.settings.jwt import JwtSettings
from bff.upstream.http import HttpClient

MAX_TOKEN_LENGTH = 16_384
MAX_DUMMY_KEY_LENGTH = 20  # a longer key was probably meant as a sign-in
CLOCK_SKEW_SECONDS = 30  # for `nbf` only, since the issuer's clock may be ahead of ours
SECRET_ALGORITHMS = ("HS256", "HS384", "HS512")

# PyJWT checks the signature. Its checks of claims have one leeway for both ends of a token's
# life, know no audience but `aud`, and refuse the numeric `sub` that many issuers write.
_SIGNATURE_ONLY: Any = {
    f"verify_{claim}": False for claim in ("aud", "exp", "iat", "iss", "jti", "nbf", "sub")
}
_REASONS: dict[type[Exception], str] = {
    jwt.InvalidSignatureError: "has the wrong signature",
    jwt.InvalidAlgorithmError: "is signed with the wrong algorithm (alg)",
    jwt.InvalidKeyError: "is signed with an unknown key (kid)",
}


class TokenError(GatewayError):
    """Why a token is invalid. The text follows "The token", and never quotes the token."""


class TokenVerifier:
    """Verifies a JWT's signature and claims. The key decides the algorithm, never the token."""

    def __init__(self, settings: JwtSettings, *, http: HttpClient, lifecycle: Lifecycle) -> None:
        self._settings = settings
        self._keys = (
            KeySet(settings.jwks_url, http=http, lifecycle=lifecycle) if settings.jwks_url else None
        )
        self._secret = Key(None, settings.secret, SECRET_ALGORITHMS)

    def claims_of(self, token: str) -> dict[str, Any]:
        """Return a valid token's claims. Raises `TokenError` or `KeysUnavailableError`."""
        settings, claims, now = self._settings, self._decode(token), time.time()
        if _timestamp(claims, "exp") <= now:
            raise TokenError("has expired (exp)")
        if "nbf" in claims and _timestamp(claims, "nbf") > now + CLOCK_SKEW_SECONDS:
            raise TokenError("is not valid yet (nbf)")
        if settings.issuers and _required(claims, "iss") not in settings.issuers:
            raise TokenError("has an issuer (iss) that JWT_ISSUER does not name")
        name = settings.audience_claim
        checks_audience = settings.audience or claims.get(name)
        if checks_audience and not _names_any(_required(claims, name), settings.audience):
            raise TokenError(f"has an audience ({name}) that JWT_AUDIENCE does not name")
        return claims

    def _decode(self, token: str) -> dict[str, Any]:
        try:
            if len(token) > MAX_TOKEN_LENGTH:
                raise jwt.DecodeError
            key: Key | None = self._secret
            if self._keys:
                key = self._keys.key(jwt.get_unverified_header(token).get("kid"))
            if key is None:
                raise jwt.InvalidKeyError
            return jwt.decode(token, key.material, key.algorithms, _SIGNATURE_ONLY)
        except (jwt.PyJWTError, ValueError, TypeError, RecursionError) as error:
            raise TokenError(_REASONS.get(type(error), "is malformed")) from None


def _required(claims: dict[str, Any], name: str) -> Any:
    if (value := value_at(claims, name)) is None:
        raise TokenError(f"lacks the claim {name}")
    return value


def _timestamp(claims: dict[str, Any], name: str) -> int:
    try:
        return int(_required(claims, name))
    except (ValueError, TypeError, OverflowError):
        raise TokenError(f"has a malformed {name}") from None


def _not_a_jwt(token: str) -> str:
    """Say what to send in its place, since signing in again would give the same kind."""
    if token in ("undefined", "null", "None") or token.startswith("[object "):
        return "The token is not a JWT. The page sent a missing or wrongly formatted value."
    if token.startswith(DELEGATION_PREFIX):
        return "The token is not a JWT but a BFF-Token, which works only under /api/proxy/."
    kind = "encrypted" if token.count(".") == 4 else "opaque"
    return (
        f"The token is not a JWT that the gateway can read: it looks {kind}. Send a signed JWT, "
        "such as the ID token or an access token issued for your API's audience."
    )


def _names_any(audience: object, ours: Sequence[str]) -> bool:
    return any(name in ours for name in (audience if isinstance(audience, list) else [audience]))


RECHECK_SECONDS = 60  # so that a key which the provider withdraws stops working

_JWT_SHAPE = re.compile(r"[\w=-]+\.[\w=-]+\.[\w=-]*", re.ASCII)
_COOKIE_IS_NOT_A_JWT = (
    "The cookie that JWT_COOKIE names is not a plain JWT, so it signs no one in. For one that is "
    "encrypted, wrapped or in chunks, as Auth.js's and Supabase's are, use BFF_SESSION_URL."
)


class JwtCheck:
    """Admits the user that a JWT names.

    A bad bearer token is refused. A bad cookie is ignored, so that it cannot lock anyone out.
    """

    label = "jwt"

    def __init__(
        self, settings: JwtSettings, *, notices: Notices, http: HttpClient, lifecycle: Lifecycle
    ) -> None:
        self._settings = settings
        self._notices = notices
        self._verifier = TokenVerifier(settings, http=http, lifecycle=lifecycle)
        # A caller, or the claim that marks the token as anonymous.
        self._verified: VerifiedCache[Caller | str] = VerifiedCache()

    def __call__(self, context: RequestContext) -> Caller | None:
        cookie = self._settings.cookie
        return self._from_header(context) or (
            self._from_cookie(context, cookie) if cookie else None
        )

    def _from_header(self, context: RequestContext) -> Caller | None:
        scheme, _, token = context.environ.get("HTTP_AUTHORIZATION", "").partition(" ")
        if not scheme and context.is_proxied_api:  # where some of Anthropic's clients put their key
            scheme, token = "bearer", context.environ.get("HTTP_X_API_KEY", "")
        if scheme.lower() != "bearer":
            return None
        token = token.strip()
        if context.is_proxied_api and not _JWT_SHAPE.fullmatch(token):
            if len(token) > MAX_DUMMY_KEY_LENGTH:  # shown only if no other check admits the visitor
                context.deferred_refusal = Refusal(401, "login_required", _not_a_jwt(token))
            return None
        if token and token.count(".") != 2:
            raise Refusal(401, "invalid_token", _not_a_jwt(token))
        try:
            return self._verify(token, context)
        except KeysUnavailableError as error:
            raise auth_unavailable(str(error)) from None
        except TokenError as error:
            raise Refusal(401, "invalid_token", f"The token {error}. Sign in again.") from None

    def _from_cookie(self, context: RequestContext, name: str) -> Caller | None:
        for token in filter(None, context.cookies(name) or context.cookies(f"{name}.0")):
            try:
                if caller := self._verify(token, context):
                    return caller
            except KeysUnavailableError as error:
                context.deferred_refusal = auth_unavailable(str(error))
            except TokenError as error:
                context.ignored_sign_in = f"The token in JWT_COOKIE {error}."
                self._notices.once(
                    context.ignored_sign_in if _JWT_SHAPE.fullmatch(token) else _COOKIE_IS_NOT_A_JWT
                )
        return None

    def _verify(self, token: str, context: RequestContext) -> Caller | None:
        found = self._verified.get(token)
        if found is None:
            claims = self._verifier.claims_of(token)
            found = anonymous_mark(claims) or self._caller_from(claims)
            until = min(int(claims["exp"]), time.time() + RECHECK_SECONDS)
            self._verified.put(token, found, until=until)
        if isinstance(found, Caller):
            return found
        context.ignored_sign_in = f"The token is anonymous ({found}), so it signs no one in."
        return None

    def _caller_from(self, claims: dict[str, Any]) -> Caller:
        subject = _required(claims, "sub")
        tier = tier_from(value_at(claims, self._settings.tier_claim), self._settings.role_tiers)
        with suppress(ValueError):  # too long, or not Unicode
            if is_id(subject):
                return Caller(f"user:{subject}", tier, MappingProxyType(claims))
        raise TokenError("has a malformed sub")
