"""The allow-list of transformations, for Cloudinary and ImageKit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from bff.errors import UrlError

# Counted as this many: the browser's header gives the real figure, after the URL is signed.
AUTO_PIXEL_RATIO = 4


class OptionSyntax(NamedTuple):
    """How one service writes its options, each of which is a name, a separator and a value."""

    setting: str  # where the operator lists more
    separator: str
    default: re.Pattern[str]  # whole options that need no listing
    billed: re.Pattern[str]  # found in those that are known to run AI or an add-on
    kind: re.Pattern[str]  # the start of an option, up to its own arguments
    never: re.Pattern[str]  # the start of one whose effect cannot be told from the URL


class AllowedOptions:
    """Allows the default options, and those listed by name ("e") or by kind ("e_sepia").

    A name does not cover its billed kinds, so allowing backgrounds does not allow generated ones.
    """

    def __init__(self, syntax: OptionSyntax, listed: Iterable[str] = ()) -> None:
        """Raises ValueError, worded to follow a setting's name."""
        self._syntax = syntax
        self._listed = {option.removesuffix(syntax.separator) for option in listed}
        for option in self._listed:
            if syntax.never.match(option):
                raise ValueError(
                    "lists a variable or a function, which cannot be checked. "
                    "Put it in a named transformation, and list that"
                )
            if not re.fullmatch(r"[a-z][\w.:@-]*", option):
                raise ValueError("must list options as a URL spells them, with commas between")

    def require(self, option: str) -> None:
        """Raise `UrlError` unless `option`, with its value, is allowed."""
        syntax, listed = self._syntax, self._listed
        if syntax.default.fullmatch(option) or option in listed:
            return
        name = option.partition(syntax.separator)[0]
        if name in listed and not syntax.billed.search(option):
            return
        kind = found[0] if (found := syntax.kind.match(option)) else name
        if kind in listed and (syntax.billed.search(kind) or not syntax.billed.search(option)):
            return
        advice = f"list it in {syntax.setting}"
        if syntax.never.match(option):
            advice = "put it in a named transformation"
        raise UrlError(
            "option_not_allowed", f"{option[:40]!r} is not allowed. Leave it out, or {advice}."
        )


def ambiguous_url(advice: str) -> UrlError:
    """The error for a URL that the image server might parse differently from the gateway."""
    return UrlError("invalid_url", f"The URL could be read in two ways. {advice}")
