"""The optional features that change what the operator is shown and told."""

from dataclasses import dataclass
from typing import Self

from bff.configuration import Configuration
from bff.vendors.s3 import S3Vendor
from bff.vendors.snowcone import SnowconeVendor


@dataclass(frozen=True)
class Features:
    has_uploads: bool = False
    has_priced_grants: bool = False

    @classmethod
    def of(cls, configuration: Configuration) -> Self:
        return cls(
            has_uploads=configuration.vendor(S3Vendor).uploads is not None,
            has_priced_grants=configuration.vendor(SnowconeVendor).shop.grant_price > 0,
        )

    @property
    def cap_effect(self) -> str:
        """What still works once the cap is reached, and whether realtime grants do."""
        if self.has_priced_grants:
            return "Realtime grants have a price, so they stop too. Signing goes on."
        return "Signing and grants go on."

    @property
    def pause_effect(self) -> str:
        """The same for a pause, which also stops uploads."""
        return f"Uploads are refused. {self.cap_effect}" if self.has_uploads else self.cap_effect
