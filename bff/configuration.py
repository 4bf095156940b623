"""Every setting, the gateway's and each vendor's, checked together at the start."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from bff.errors import SettingsError
from bff.settings import Catalog, Reader, Values
from bff.settings.gateway import SETTINGS, Settings, read_settings
from bff.settings.store import RedisLocation
from bff.signing.signer import Scheme, Signer
from bff.store.sharing import ShopIdentity
from bff.vendors import VENDORS
from bff.vendors.base import Vendor

SomeVendor = TypeVar("SomeVendor", bound=Vendor)

CATALOG = Catalog([*SETTINGS, *(setting for vendor in VENDORS for setting in vendor.SETTINGS)])
SIGNING_SETTINGS = ", or ".join(vendor.SIGNS_WITH for vendor in VENDORS if vendor.SIGNS_WITH)


@dataclass(frozen=True, repr=False)
class Configuration:
    settings: Settings
    vendors: Sequence[Vendor]
    signer: Signer
    warnings: Sequence[str]
    dangers: Sequence[str]  # worse than a warning, though the gateway starts

    @property
    def identity(self) -> ShopIdentity:
        """What tells this shop from another in the same Redis."""
        if not isinstance(self.settings.store, RedisLocation):
            return ShopIdentity("none")
        if ids := [vendor.shop_id for vendor in self.vendors if vendor.shop_id]:
            return ShopIdentity("id", ids)
        return ShopIdentity("key", self.settings.gate.secret_keys)

    def vendor(self, kind: type[SomeVendor]) -> SomeVendor:
        return next(vendor for vendor in self.vendors if isinstance(vendor, kind))


def configure(
    values: Values,
    *,
    instance_path: Path,
    more_schemes: Sequence[Scheme] = (),
    has_own_checks: bool = False,
    has_price_function: bool = False,
) -> Configuration:
    """Raises one `SettingsError` that lists every problem."""
    read = Reader(values)
    settings = read_settings(
        read,
        instance_path=instance_path,
        has_own_checks=has_own_checks,
        has_price_function=has_price_function,
    )
    vendors = [vendor(read, settings) for vendor in VENDORS]
    try:
        schemes = [*(vendor.scheme for vendor in vendors if vendor.scheme), *more_schemes]
        signer = Signer(schemes, settings.signature_seconds)
    except SettingsError as error:
        read.problems += error.problems
    read.problems += read.money.problems()
    if read.problems:
        raise SettingsError(read.problems)
    return Configuration(settings, vendors, signer, read.warnings, read.dangers)
