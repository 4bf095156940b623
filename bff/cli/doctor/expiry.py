"""The doctor's checks of signatures that expire."""

import time
from collections.abc import Iterator

from bff.configuration import Configuration
from bff.finding import Finding, failure, ok, warning
from bff.signing.expiry import iso_time

SHORT_SECONDS = 60


def check_expiry(configuration: Configuration) -> Iterator[Finding]:
    seconds, can_expire = configuration.settings.signature_seconds, configuration.signer.can_expire
    if seconds is None and can_expire:
        yield warning(
            "Signed image URLs never expire, so a copied one works for ever.",
            "Set BFF_SIGNATURE_SECONDS to longer than your pages are cached, such as 3600. "
            "Set it to off if URLs must last, as in emails.",
        )
    elif seconds and not can_expire:
        yield warning(
            "BFF_SIGNATURE_SECONDS has no effect: only imgix, ImageKit and imgproxy support it.",
            "Remove it.",
        )
    elif seconds and seconds < SHORT_SECONDS:
        yield warning(
            "BFF_SIGNATURE_SECONDS is under a minute, so images are hardly cached, and may expire "
            "before they load.",
            "Raise it, such as to 3600.",
        )
    elif seconds:
        yield ok(
            f"Signatures for imgix, ImageKit and imgproxy last {seconds:,} to {2 * seconds:,} "
            "seconds. Those for other servers never expire."
        )


def check_url_expiry(configuration: Configuration, url: str) -> Finding | None:
    """A failure if a correctly signed URL is past its expiry."""
    expiry = configuration.signer.expiry_of(url)
    if expiry is None or expiry > time.time():
        return None
    return failure(
        f"The URL's signature is right, but it expired at {iso_time(expiry)}.",
        "Sign it again. If a cached page held it, cache for less than BFF_SIGNATURE_SECONDS.",
    )
