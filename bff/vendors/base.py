"""What the gateway asks of a vendor. One overrides only what it has."""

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
    SETTINGS: ClassVar[Sequence[Setting]]
    SIGNS_WITH: ClassVar[str] = ""  # the settings that switch its scheme on, for messages

    scheme: Scheme | None = None  # signs its image URLs, once it is set up
    features: Sequence[str] = ()  # what else is switched on, as the doctor names it
    spends = False  # whether it has calls that cost credits

    @abstractmethod
    def __init__(self, read: Reader, settings: Settings) -> None:
        """Read its own settings. What is wrong goes in `read.problems`, and is never raised."""

    def attach(self, services: Services) -> None:  # noqa: B027
        """Receive the store, the HTTP client and the other parts of the app being set up."""

    def template_globals(self, services: Services) -> Mapping[str, Callable[..., str]]:
        """The functions that this vendor adds to Jinja templates."""
        return {}

    def check(self) -> Iterable[Finding]:
        """What the doctor can tell from the settings."""
        return ()

    def check_live(self, http: HttpClient, url: str | None) -> Iterable[Finding]:
        """What only the vendor can tell, by unbilled calls. `url` is the doctor's --url."""
        return ()

    def explain_unsigned(self, url: str) -> Finding | None:
        """What a URL of its own will meet, if that lacks a signature altogether."""
        return None

    def sample_urls(self, count: int) -> Sequence[str]:
        """Distinct unsigned URLs, for the doctor to try on a running gateway."""
        return ()
