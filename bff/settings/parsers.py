"""Parsers for settings' values. A `ValueError`'s text is printed after the setting's name."""

import re
from collections.abc import Callable, Sequence

import ada_url

from bff.url import hostname_of, is_loopback


def text(value: str) -> str:
    if re.search(r"[\x00-\x1f\x7f]", value):
        raise ValueError("has a line break or control character inside it")
    if value[0] in "\u2018\u2019\u201c\u201d\u201e\xab":
        raise ValueError("is in curly quotes: use straight ones, or none")
    return value


def token(value: str) -> str:
    """Read text that is safe to send in a header."""
    if not re.fullmatch("[!-~]+", text(value)):
        raise ValueError("must be ASCII with no spaces")
    return value


def identifier(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,128}", value):
        raise ValueError("must be letters, digits, dots, dashes and underscores only")
    return value


def hexadecimal(value: str) -> bytes:
    if not re.fullmatch("([0-9a-fA-F]{2})+", value):
        raise ValueError("must be hex digits, two for each byte")
    return bytes.fromhex(value)


def flag(value: str) -> bool:
    if value.lower() not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError("must be on or off")
    return value.lower() in ("1", "true", "yes", "on")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(value: str) -> str:
        if value.lower() not in choices:
            raise ValueError(f"must be {' or '.join(choices)}")
        return value.lower()

    return parse


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    def parse(value: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", value) or not lowest <= int(value) <= highest:
            raise ValueError(f"must be a whole number from {lowest} to {highest}")
        return int(value)

    return parse


def seconds(value: str) -> float:
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", value[:32]) or not 0.01 <= float(value[:32]) <= 3600:
        raise ValueError("must be a number of seconds from 0.01 to 3600, such as 2.5")
    return float(value[:32])


def secure_url(scheme: str = "https") -> Callable[[str], str]:
    """Make a parser for a URL that is sent a secret or is trusted. It must be TLS or loopback."""

    def parse(value: str) -> str:
        url = _url(value, f"must be an absolute {scheme}:// URL")
        is_local = url.protocol == f"{scheme[:-1]}:" and is_loopback(url.hostname)
        if url.protocol != f"{scheme}:" and not is_local:
            raise ValueError(f"must start with {scheme}://, or on loopback {scheme[:-1]}://")
        return url.href

    return parse


def web_url(value: str) -> str:
    url = _url(value, "must be an absolute http(s) URL")
    if url.protocol not in ("http:", "https:") or url.search:
        raise ValueError("must be an absolute http(s) URL with no query")
    return url.href


def origins(values: Sequence[str]) -> tuple[str, ...]:
    complaint = "must list origins such as https://shop.example, with no path and no *"
    urls = [_url(value, complaint) for value in values]
    for url in urls:
        if url.protocol not in ("http:", "https:") or url.href != f"{url.origin}/":
            raise ValueError(complaint)
    return tuple(dict.fromkeys(url.origin for url in urls))


def hostnames(values: Sequence[str]) -> frozenset[str]:
    names = {hostname_of(value if "://" in value else f"https://{value}") for value in values}
    if not all(re.fullmatch(r"[\w.:\[\]-]+", name) for name in names):
        raise ValueError("must list host names such as shop.example, with no *")
    return frozenset(names)


def _url(value: str, complaint: str) -> ada_url.URL:
    try:
        url = ada_url.URL(text(value))
    except ValueError:
        raise ValueError(complaint) from None
    if url.username or url.password or "#" in url.href or re.search("[*;,]", url.hostname):
        raise ValueError(complaint)
    return url
