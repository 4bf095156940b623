"""Allow-lists of the addresses that an image server may fetch, and of its own files."""

import re
from collections.abc import Iterable, Sequence

from bff.errors import UrlError
from bff.signing import base64url
from bff.signing.escapes import STRAY_PERCENT, unescape

_MAX_LITERAL_PERCENTS = 16  # in one name; thousands would make a URL slow to check
_WEB_PORTS = {"http": "80", "https": "443"}
_WEB_ADDRESS = re.compile(
    r"""(?P<scheme>(?i:https?))://
        (?P<host>[A-Za-z0-9_.-]++|\[[0-9A-Fa-f:]++\])
        (?::(?P<port>[1-9][0-9]{0,4}))?
        (?P<path>/[^?]*+)?
        (?P<query>\?(?s:.)*+)?""",
    re.ASCII | re.VERBOSE,
)
# imgproxy's storage back ends, where "%", "?" and "#" could be URL syntax or part of a key.
_STORAGE_ADDRESS = re.compile(r"(?P<root>(?:s3|gs|abs|swift)://[\w.-]+|local://)(?P<path>/.*)?")

# Browsers drop tabs and turn "\" into "/"; other parsers do not. U+FFFD was once broken UTF-8.
_AMBIGUOUS_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\\\ud800-\udfff\ufffd]")
# Also with what some servers cut from a segment before they resolve it: "..;x" and ".. ".
_DOT_SEGMENT = re.compile(r"/(?=[ .]) *+\.[. ]*+(?![^/;?#])")
_ESCAPE = re.compile(r"%[uU]?[0-9A-Fa-f]{2}")
_BASE64URL = re.compile(r"[A-Za-z0-9_-]*")


class AllowedSources:
    """URL prefixes, matched on scheme, host, port and whole path segments.

    The gateway checks a source, but the image server fetches it and the origin resolves it, each
    with a parser of its own. So nothing is repaired or resolved here: an address that two parsers
    could read differently is refused, even where one of the readings is allowed.
    """

    def __init__(self, prefixes: Iterable[str]) -> None:
        if isinstance(prefixes, str):
            raise ValueError("Give the allowed sources as a list, not as one string.")
        paths: dict[str, list[str]] = {}
        for root, path in map(_parse_prefix, prefixes):
            paths.setdefault(root, []).append(path)
        self._folders = {root: _Folders(listed) for root, listed in paths.items()}

    def allows(self, source: str) -> bool:
        """Whether `require` accepts `source`."""
        try:
            self.require(source)
        except UrlError:
            return False
        return True

    def require(self, source: str, is_unescaped: bool = False) -> None:
        """Raise `UrlError` unless `source`, as the server will fetch it, is under a prefix.

        With `is_unescaped`, it was decoded from another URL, so a "%" may be part of a file name.
        """
        if is_unescaped and "%" in source:
            source = escape_literal_percents(source)
        try:
            root, path = _parse(source)
        except ValueError as fault:
            raise _refusal(fault) from None
        if root in self._folders and self._folders[root].contains(path):
            return
        raise UrlError(
            "source_not_allowed",
            "An image source is outside the allowed sources. Use an image that is inside them, "
            "or add its prefix to this image server's ALLOWED_SOURCES setting.",
        )


class AllowedPaths:
    """Prefixes of the files in a server's own storage, matched on whole segments. "/" is all."""

    def __init__(self, prefixes: Sequence[str]) -> None:
        """Raises ValueError, worded to follow a setting's name."""
        paths = [f"/{prefix.strip('/')}".removesuffix("/") for prefix in prefixes]
        for path in paths:
            if re.search(r"[*?;]|//| /|/ ", path):
                raise ValueError("must list folders such as products/, with commas between, or /")
            _check_unambiguous(path)
        self._folders = _Folders(paths)

    def require(self, path: str) -> None:
        """Raise `UrlError` unless `path`, escaped and with no leading slash, is under a prefix."""
        path = f"/{path}"
        try:
            _check_unambiguous(path)
            if "//" in path or path.endswith("/"):
                raise ValueError("must name a file, with no empty segment")
        except ValueError as fault:
            raise UrlError("path_not_allowed", f"A file's address {fault}.") from None
        if not self._folders.contains(path):
            raise UrlError(
                "path_not_allowed",
                "A file is outside the allowed paths. Use one that is inside them, "
                "or add its folder to this image server's ALLOWED_PATHS setting.",
            )


class _Folders:
    """Path prefixes. Paths are split, then unescaped: only some servers take "%2F" for a slash."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._prefixes = {tuple(map(unescape, path.split("/"))) for path in paths}
        self._lengths = sorted(set(map(len, self._prefixes)))

    def contains(self, path: str) -> bool:
        deepest = self._lengths[-1]
        segments = path.split("/", deepest)[:deepest]
        names = tuple(map(unescape, segments) if "%" in path else segments)
        return not self._prefixes.isdisjoint([names[:length] for length in self._lengths])


def require_unambiguous_path(path: str) -> None:
    """Raise `UrlError` if parsers could differ over a path in a server's own storage."""
    try:
        _check_unambiguous(f"/{path}")
    except ValueError as fault:
        raise _refusal(fault) from None


def escape_literal_percents(source: str) -> str:
    """Escape each "%" of a source that has been unescaped once, as in `50% off.jpg`.

    That is safe only if the path has no escape, since every parser then reads the same name.
    Any other source is returned unchanged.
    """
    path, mark, query = source.partition("?")
    if path.count("%") > _MAX_LITERAL_PERCENTS or _ESCAPE.search(path):
        return source
    return f"{path.replace('%', '%25')}{mark}{query}"


def decode_base64url(text: str) -> str:
    """Decode strictly. Decoders differ on which stray characters they skip, so none is allowed."""
    digits = text.rstrip("=")
    if len(digits) % 4 == 1 or not _BASE64URL.fullmatch(digits):
        raise _refusal("in base64 must use the URL-safe alphabet and nothing else")
    return base64url.decode(digits).decode(errors="replace")


def _refusal(rule: object) -> UrlError:
    return UrlError("source_not_allowed", f"An image source {rule}.")


def _parse_prefix(prefix: str) -> tuple[str, str]:
    # A prefix may hold a password or a token, so it is named only where it cannot.
    name = "An allowed source" if "@" in prefix or "?" in prefix else f"The source {prefix!r}"
    if "?" in prefix or "*" in prefix:
        raise ValueError(f"{name} must be a plain prefix, with no query and no wildcard.")
    try:
        return _parse(prefix.removesuffix("/"))
    except ValueError as fault:
        raise ValueError(f"{name} {fault}.") from None


def _parse(address: str) -> tuple[str, str]:
    """Split an address into its origin and path. A ValueError is worded to follow its name."""
    if "#" not in address and (web := _WEB_ADDRESS.fullmatch(address)):
        scheme, host, port, path, query = web.groups("")
        scheme = scheme.lower()
        if port and int(port) > 65535:
            raise ValueError("must have a port below 65536")
        root = f"{scheme}://{host.lower()}:{port or _WEB_PORTS[scheme]}"
    elif storage := _STORAGE_ADDRESS.fullmatch(address):
        root, path, query = storage["root"], storage["path"] or "", ""
        for character in "%?#":
            if character in path:
                raise ValueError(
                    f'in storage must have no "{character}", which a server could read as it would '
                    "in a full URL. Rename the file"
                )
    else:
        raise ValueError(
            "must be a full URL such as https://cdn.example.com/art/, "
            "with an ASCII host name and no user name or fragment"
        )

    _check_unambiguous(path, query)
    return root, path


def _check_unambiguous(path: str, query: str = "") -> None:
    if "%" in path and (STRAY_PERCENT.search(path) or _ESCAPE.search(path := unescape(path))):
        raise ValueError('must have its path escaped exactly once, with a "%" written %25')
    # The query counts too: to a server that reads files, "?" is only part of a name.
    for part in (path, query) if query else (path,):
        is_plain = part.isprintable() and "\\" not in part and "\ufffd" not in part
        if not is_plain and _AMBIGUOUS_CHARACTER.search(part):
            raise ValueError("must be UTF-8 with no backslash or control character")
        if ("/." in part or "/ " in part) and _DOT_SEGMENT.search(part):
            raise ValueError('must have no "." or ".." segment')


def parse_sources(prefixes: Sequence[str]) -> AllowedSources:
    """Parse an `_ALLOWED_SOURCES` setting."""
    try:
        return AllowedSources(prefixes)
    except ValueError as error:
        raise ValueError(f"has a bad prefix. {error}") from None
