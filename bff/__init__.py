"""sign-gateway keeps a shop's secrets out of the browser.

These names are the whole public Python API. Everything else may change.
"""

from bff.caller import Caller
from bff.errors import GatewayError, SettingsError, UrlError
from bff.extension import Gateway
from bff.gate.gate import standard_checks
from bff.signing.signer import Scheme
from bff.signing.sources import AllowedSources
from bff.standalone import create_app
from bff.url import BrowserUrl
from bff.vendors.snowcone.mockup import get_mockup_url
from bff.vendors.tokens.droplinked import verify_preview_token

__all__ = [
    "AllowedSources",
    "BrowserUrl",
    "Caller",
    "Gateway",
    "GatewayError",
    "Scheme",
    "SettingsError",
    "UrlError",
    "create_app",
    "get_mockup_url",
    "standard_checks",
    "verify_preview_token",
]
