"""`BFF-Token`: a short-lived token with which a route of the shop's spends for its visitor.

The gateway sends the token to the routes of a table that has `delegate`. The route gives it to
its SDK as the API key, and the gateway then treats the SDK's calls as the visitor's own.
"""

import hashlib
import json
import time
from collections.abc import Sequence
from typing import NamedTuple

from itsdangerous import BadData, URLSafeSerializer

from bff.caller import Caller
from bff.context import UNKNOWN, Address, RequestContext, environ_key, parse_address
from bff.errors import Refusal

HEADER = "BFF-Token"
PREFIX = "bff-token."  # tells a token from the dummy key that a browser's SDK sends
SALT = "bff.delegation.1"  # the number is the format's version

_KEY_HEADERS = (environ_key(HEADER), "HTTP_X_API_KEY")


class Visitor(NamedTuple):
    """The caller whom a token names, and the address that the caller came from."""

    caller: Caller
    address: Address


class DelegationTokens:
    """Issues tokens, and is the gate's check for them.

    A token is signed with the newest SECRET_KEY and verified with any. Nothing is stored, so any
    worker accepts it, and it serves any number of calls until it expires, as a tool loop needs.
    """

    label = "token"

    def __init__(self, secret_keys: Sequence[str]) -> None:
        self._serializer = URLSafeSerializer(
            list(secret_keys),
            salt=SALT,
            serializer=json,  # its ASCII output can hold any tier, even half a surrogate pair
            signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
        )

    def issue(self, caller: Caller, address: Address, *, seconds: float) -> str:
        expires_at = time.time() + seconds
        return PREFIX + self._serializer.dumps([caller.id, caller.tier, address.ip, expires_at])

    def visitor(self, context: RequestContext) -> Visitor | None:
        """Return the visitor whose token the request carries. A bad token raises `Refusal`."""
        token = offered_token(context) if context.is_proxied_api else None
        if token is None:
            return None
        try:
            caller_id, tier, ip, expires_at = self._serializer.loads(token.removeprefix(PREFIX))
        except BadData:
            raise _invalid("was not issued by this gateway, or has been changed") from None
        if time.time() >= expires_at:
            raise _invalid("has expired. It lasts for BFF_GENERATE_TIMEOUT")
        return Visitor(Caller(caller_id, tier), parse_address(ip or "") or UNKNOWN)

    def require(self, context: RequestContext, message: str) -> None:
        """Refuse with 403 and `message`, unless the request carries a valid token."""
        try:
            visitor = self.visitor(context)
        except Refusal as invalid:
            raise Refusal(403, "forbidden", invalid.message) from None
        if visitor is None:
            raise Refusal(403, "forbidden", message)

    def __call__(self, context: RequestContext) -> Caller | None:
        visitor = self.visitor(context)
        if visitor is None:
            return None
        context.address = visitor.address  # the connection is the shop's server's
        return visitor.caller


def offered_token(context: RequestContext) -> str | None:
    """Find a token in the headers where SDKs put their key."""
    environ = context.environ
    scheme, _, credential = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    keys: list[str] = [environ.get(name, "") for name in _KEY_HEADERS]
    if scheme.lower() in ("bearer", "key"):
        keys.append(credential)
    return next((key for key in map(str.strip, keys) if key.startswith(PREFIX)), None)


def _invalid(problem: str) -> Refusal:
    message = f"The {HEADER} {problem}. Use the one that came with the visitor's current request."
    return Refusal(401, "invalid_token", message)
