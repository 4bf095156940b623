"""Builds a signer as the gateway does, from settings."""

from pathlib import Path

from bff.configuration import CATALOG, configure
from bff.errors import UrlError
from bff.settings.sources import from_mapping
from tests.support.shop import SETTINGS


def configured(**settings):
    return configure(from_mapping(CATALOG, SETTINGS | settings), instance_path=Path("unused"))


def verdict(signer, url):
    """The code that `url` is refused with, or "signed" once its signed form has proved stable."""
    try:
        signed = signer.sign(url)
    except UrlError as error:
        return error.code
    assert signer.sign(signed) == signed
    return "signed"


def doctor_advice(**settings):
    """All that the vendors' offline checks say about these settings, as one text."""
    findings = [found for vendor in configured(**settings).vendors for found in vendor.check()]
    return " ".join(f"{found.text} {found.fix}" for found in findings)


def cases(table):
    return [(text, code) for code, texts in table.items() for text in texts]
