"""Lets `bff doctor` see itself as the gateway sees it, from the far side of the proxies."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass

from itsdangerous import BadData, URLSafeSerializer

from bff.context import RequestContext, environ_key
from bff.settings.gate import GateSettings

HEADER = "X-BFF-Doctor"
SALT = "bff.doctor.1"
PASS_SECONDS = 300
_KEY = environ_key(HEADER)
_PROXY_SIGNS = ("Forwarded", "Via", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP")


@dataclass(frozen=True)
class Sighting:
    address: str | None
    is_peer: bool  # the address is that of the connection
    forwarded_for: str
    is_proxied: bool
    hostname: str
    address_header: str | None


def doctors_pass(secret_keys: Sequence[str]) -> str:
    """Proof of holding SECRET_KEY. It admits no one, and opens nothing but a `Sighting`."""
    return _serializer(secret_keys).dumps(int(time.time()))


def sighting(context: RequestContext, settings: GateSettings) -> Sighting | None:
    """None for anyone but the doctor, so a stranger's request goes on as any other."""
    if _KEY not in context.environ:
        return None
    try:
        issued_at = _serializer(settings.secret_keys).loads(context.environ[_KEY])
    except BadData:
        return None
    if abs(time.time() - issued_at) > PASS_SECONDS:
        return None
    return Sighting(
        address=context.address.ip,
        is_peer=context.address == context.peer,
        forwarded_for=context.environ.get("HTTP_X_FORWARDED_FOR", ""),
        is_proxied=any(environ_key(name) in context.environ for name in _PROXY_SIGNS),
        hostname=context.hostname,
        address_header=settings.address_header,
    )


def _serializer(secret_keys: Sequence[str]) -> URLSafeSerializer:
    signing = {"key_derivation": "hmac", "digest_method": hashlib.sha256}
    return URLSafeSerializer(list(secret_keys), salt=SALT, signer_kwargs=signing)
