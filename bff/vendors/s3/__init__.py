"""S3 and compatible stores, which take visitors' uploads by presigned PUT."""

from collections.abc import Iterable
from contextlib import suppress

from bff.errors import UrlError
from bff.finding import Finding
from bff.settings import Reader
from bff.settings.gateway import Settings
from bff.upstream.http import HttpClient
from bff.url import is_loopback, parse_url
from bff.vendors.base import Vendor
from bff.vendors.s3 import doctor
from bff.vendors.s3.probe import BucketProbe
from bff.vendors.s3.settings import SETTINGS, read_allowed_sources, read_uploads


class S3Vendor(Vendor):
    SETTINGS = SETTINGS

    def __init__(self, read: Reader, settings: Settings) -> None:
        self.uploads = read_uploads(read)
        self.features = ["uploads"] if self.uploads else []
        self._sources = read_allowed_sources(read) if self.uploads else {}
        self._gate = settings.gate

    def check(self) -> Iterable[Finding]:
        return doctor.check(self.uploads, self._sources) if self.uploads else ()

    def check_bucket(self, shop_url: str | None) -> Iterable[Finding]:
        """Upload a few bytes, and report what the store enforces. `shop_url` is --gateway's."""
        if self.uploads is None:
            return ()
        return BucketProbe(self.uploads, HttpClient()).run(self._shop_origins(shop_url))

    def _shop_origins(self, shop_url: str | None) -> list[str]:
        origins = set(self._gate.allowed_origins)
        with suppress(UrlError):  # the check of the gateway reports it
            origins.update([parse_url(shop_url).origin] if shop_url else [])
        hostnames = self._gate.turnstile and self._gate.turnstile.hostnames
        # A page on loopback has a port, which a host name does not tell.
        origins.update(f"https://{name}" for name in hostnames or () if not is_loopback(name))
        return sorted(origins)
