"""The interface between the gateway and an outside service."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

from bff.finding import Finding
from bff.services import Services
from bff.settings import Reader, Setting
from bff.settings.gateway import Settings
from bff.signing.signer import Scheme
from bff.upstream.http import HttpClient


class Vendor(ABC):
    """Base class for an outside service. A subclass overrides only the parts that it has."""

    SETTINGS: ClassVar[Sequence[Setting]]
    SIGNS_WITH: ClassVar[str] = ""  # the settings that switch its scheme on, for messages

    scheme: Scheme | None = None  # signs its image URLs, once it is set up
    features: Sequence[str] = ()  # what else is switched on, as the doctor names it
    spends = False  # whether it has calls that cost credits
    shop_id: str | None = None  # what the vendor knows the shop by

    @abstractmethod
    def __init__(self, read: Reader, settings: Settings) -> None:
        """Read its own settings. What is wrong goes in `read.problems`, and is never raised."""

    def attach(self, services: Services) -> None:  # noqa: B027
        """Receive the store, the HTTP client and the other parts of the app being set up."""

    def template_globals(self, services: Services) -> Mapping[str, Callable[..., str]]:
        """The functions that this vendor adds to Jinja templates."""
        return {}

    def check(self) -> Iterable[Finding]:
        """The doctor's findings that need only the settings."""
        return ()

    def check_live(self, http: HttpClient, url: str | None) -> Iterable[Finding]:
        """The doctor's findings from unbilled calls to the vendor. `url` is its --url."""
        return ()

    def explain_unsigned(self, url: str) -> Finding | None:
        """The doctor's finding for `url`, if it is this vendor's and has no signature at all."""
        return None

    def sample_urls(self, count: int) -> Sequence[str]:
        """Distinct unsigned URLs, for the doctor to try on a running gateway."""
        return ()
