"""Signs URLs, each with the scheme of the image server that it is for."""

from collections.abc import Iterable, Sequence
from typing import Protocol, runtime_checkable

from bff.errors import GatewayError, SettingsError, UrlError
from bff.signing.expiry import Expiry
from bff.url import MAX_URL_LENGTH, BrowserUrl, parse_url, parser_for

# Leaves space for a signature and an expiry, so that our own output is always accepted again.
MAX_SIGNED_LENGTH = MAX_URL_LENGTH + 320


class LimitReached(GatewayError):
    """A batch has more URLs to sign than its caller's rate limit has left."""


class Scheme(Protocol):
    """Checks and signs the URLs of one image server."""

    @property
    def origins(self) -> Sequence[str]:
        """The origins it signs for, such as "https://img.example.com"."""

    def sign(self, url: BrowserUrl) -> str:
        """The whole signed URL. Raises `UrlError` for one that must not be signed."""


@runtime_checkable
class ExpiringScheme(Protocol):
    """A scheme whose server can refuse a signed URL after a given time."""

    def sign(self, url: BrowserUrl, expiry: Expiry | None = None) -> str:
        """The whole signed URL. With `expiry`, it stops working no later than that."""

    def expiry_of(self, url: BrowserUrl) -> int | None:
        """The Unix time at which a signed URL stops working, if it has one."""


@runtime_checkable
class FastPathScheme(Protocol):
    """A scheme that can sign its most common URLs without parsing them."""

    def sign_plain(self, texts: Sequence[str]) -> list[str | None]:
        """What `Signer.sign` gives for each text, or None for one that needs the parser."""


class Signer:
    """Signs the URLs of any of its schemes, and no others.

    With `signature_seconds`, the URLs of each `ExpiringScheme` get an `Expiry` of that period.
    """

    def __init__(self, schemes: Iterable[Scheme], signature_seconds: int | None = None) -> None:
        self._schemes: dict[str, Scheme] = {}
        for scheme in schemes:
            for origin in scheme.origins:
                if self._schemes.setdefault(parse_url(origin).origin, scheme) is not scheme:
                    raise SettingsError([f"Two image servers have the origin {origin}."])
        self._parse = parser_for(self._schemes)
        self._fast_path = next(
            (s for s in self._schemes.values() if isinstance(s, FastPathScheme)), None
        )
        self._expiring: dict[str, ExpiringScheme] = {
            origin: s for origin, s in self._schemes.items() if isinstance(s, ExpiringScheme)
        }
        self._period = signature_seconds if self._expiring else None

    def __bool__(self) -> bool:
        return bool(self._schemes)

    @property
    def can_expire(self) -> bool:
        """Whether any of the image servers supports an expiry."""
        return bool(self._expiring)

    def current_expiry(self) -> Expiry | None:
        """The expiry for URLs that are signed now, or None if signatures do not expire."""
        return Expiry.from_now(self._period) if self._period else None

    def any_expire(self, signed: Iterable[str | None]) -> bool:
        """Whether any of these signed URLs is for a server that supports an expiry."""
        starts = tuple(f"{origin}/" for origin in self._expiring)
        return any(url and url.startswith(starts) for url in signed)

    def expiry_of(self, text: str) -> int | None:
        """The Unix time at which a signed URL stops working, if it has one."""
        url = self._parse(text)
        return self._expiring[url.origin].expiry_of(url) if url.origin in self._expiring else None

    def sign(self, text: str) -> str:
        """`text` in browser form, with its signature and the current expiry. Raises `UrlError`."""
        return self.sign_until(text, self.current_expiry())

    def sign_batch(
        self, texts: Sequence[str], *, most: int | None = None, expiry: Expiry | None = None
    ) -> tuple[list[str | None], dict[int, UrlError]]:
        """What `sign` gives for each text, or None; and the error for each None, by its index.

        A repeated URL is read once. Raises `LimitReached` rather than give more than `most`
        distinct results. A caller that must know the expiry passes in `current_expiry()`.
        """
        distinct = texts if len(set(texts)) == len(texts) else list(dict.fromkeys(texts))
        fast: list[str | None] = (
            self._fast_path.sign_plain(distinct) if self._fast_path else [None] * len(distinct)
        )
        if distinct is texts and most is None and all(fast):
            return fast, {}

        expiry = expiry or self.current_expiry()
        signed: dict[str, str] = {}
        refused: dict[str, UrlError] = {}
        results = set()
        for text, result in zip(distinct, fast, strict=True):
            try:
                signed[text] = result or self.sign_until(text, expiry)
            except UrlError as error:
                refused[text] = error.with_traceback(None)
                continue
            if most is not None:
                results.add(signed[text])
                if len(results) > most:
                    raise LimitReached
        errors = {i: refused[t] for i, t in enumerate(texts) if t in refused} if refused else {}
        return list(map(signed.get, texts)), errors

    def sign_until(self, text: str, expiry: Expiry | None) -> str:
        """Like `sign`, but with the given expiry. With None, a URL keeps whichever it has."""
        if len(text) > MAX_SIGNED_LENGTH:
            raise _too_large()
        url = self._parse(text)
        if len(url.path) + len(url.query) > MAX_SIGNED_LENGTH:  # escapes have made it longer
            raise _too_large()
        scheme = self._schemes.get(url.origin)
        if scheme is None:
            raise UrlError(
                "origin_not_allowed",
                f"This gateway signs only URLs on {', '.join(self._schemes)}.",
            )
        if expiry and url.origin in self._expiring:
            signed = self._expiring[url.origin].sign(url, expiry)
        else:
            signed = scheme.sign(url)
        if len(signed) > MAX_SIGNED_LENGTH or (len(text) > MAX_URL_LENGTH and signed != text):
            raise _too_large()
        return signed


def _too_large() -> UrlError:
    return UrlError("too_large", f"A URL may have {MAX_URL_LENGTH:,} characters, escapes included.")
