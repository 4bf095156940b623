"""The address under which an image server's URLs start."""

from typing import NamedTuple, Self

from bff.errors import UrlError
from bff.url import BrowserUrl, parse_url


class BaseUrl(NamedTuple):
    """An origin and, for a server behind a proxy, a path prefix."""

    origin: str
    prefix: str  # starts and ends with "/"

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read a setting. Its ValueError never repeats `url`, which could hold a password."""
        problem = ValueError(
            "The server's address must be an http(s) URL such as https://img.example.com, "
            "with no user name, query or fragment."
        )
        try:
            base = parse_url(url)
        except UrlError:
            raise problem from None
        if base.query or base.fragment:
            raise problem
        return cls(base.origin, base.path.rstrip("/") + "/")

    def path_of(self, url: BrowserUrl) -> str:
        """What follows the prefix in `url`. Raises `UrlError` for a URL that is elsewhere."""
        if url.origin != self.origin:
            raise UrlError("origin_not_allowed", f"This server's URLs are on {self.origin}.")
        if not url.path.startswith(self.prefix):
            raise UrlError("path_not_allowed", f"The path must start with {self.prefix}.")
        return url.path.removeprefix(self.prefix)

    def url_for(self, path: str, query: str, fragment: str) -> str:
        """The whole URL for a path that follows the prefix."""
        return f"{self.origin}{self.prefix}{path}{'?' if query else ''}{query}{fragment}"
