"""Shows `bff doctor` how its own request looked when it reached the gateway through the proxies."""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass

from itsdangerous import BadData, URLSafeSerializer

from bff.context import CLIENT_ADDRESS_HEADER, RequestContext, environ_key
from bff.settings.gate import GateSettings

HEADER = "X-BFF-Doctor"
SALT = "bff.doctor.1"
TOKEN_SECONDS = 300
_KEY = environ_key(HEADER)
_PROXY_HEADERS = ("Forwarded", "Via", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP")


@dataclass(frozen=True)
class ProbeReport:
    """What the gateway saw of one request. The fields with defaults are new since 0.1.0."""

    address: str | None
    is_peer: bool  # the address is that of the connection
    forwarded_for: str
    is_proxied: bool
    hostname: str
    address_header: str | None
    has_proxy_secret: bool = False  # the gateway requires it, and the request had it
    called_as: str = ""  # the host and path that the last proxy asked for


def probe_token(secret_keys: Sequence[str]) -> str:
    """Make a proof of holding SECRET_KEY. It admits no one, and earns only a `ProbeReport`."""
    return _serializer(secret_keys).dumps(int(time.time()))


def probe_report(context: RequestContext, settings: GateSettings) -> ProbeReport | None:
    """Describe a request from the doctor. For anyone else's, return None."""
    environ = context.environ
    if _KEY not in environ:
        return None
    try:
        issued_at = _serializer(settings.secret_keys).loads(environ[_KEY])
    except BadData:
        return None
    if abs(time.time() - issued_at) > TOKEN_SECONDS:
        return None
    request = context.request
    return ProbeReport(
        address=context.address.ip,
        is_peer=context.address == context.peer,
        forwarded_for=environ.get("HTTP_X_FORWARDED_FOR", ""),
        is_proxied=any(environ_key(name) in environ for name in _PROXY_HEADERS),
        hostname=context.hostname,
        address_header=CLIENT_ADDRESS_HEADER if context.stated_address else settings.address_header,
        has_proxy_secret=context.has_proxy_secret,
        called_as=environ.get("HTTP_HOST", "") + request.root_path + request.path,
    )


def _serializer(secret_keys: Sequence[str]) -> URLSafeSerializer:
    signing = {"key_derivation": "hmac", "digest_method": hashlib.sha256}
    return URLSafeSerializer(list(secret_keys), salt=SALT, signer_kwargs=signing)
