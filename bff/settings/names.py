"""The list of known settings, and suggestions for names that look like typing mistakes."""

import re
from collections.abc import Container, Iterable
from dataclasses import KW_ONLY, dataclass
from difflib import SequenceMatcher, get_close_matches

# Words for whom a limit covers or how often it starts afresh. A name made only of these is an
# attempt at a built-in setting.
_GUESTS = {"GUEST", "GUESTS", "ANON", "ANONYMOUS", "VISITOR", "VISITORS"}
_WHO = _GUESTS | {"USER", "USERS", "CALLER", "ADDRESS", "ADDR", "IP"}
_NO_TIER = _WHO | {
    *("ALL", "TOTAL", "GLOBAL", "OVERALL", "EVERYONE", "DEFAULT", "PER", "EACH", "A"),
    *("SECOND", "MINUTE", "MIN", "HOUR", "HOURLY", "DAY", "DAILY", "WEEK", "WEEKLY"),
    *("MONTH", "MONTHLY", "YEAR", "YEARLY", "PERIOD", "WINDOW", "BURST", "RATE"),
    *("CAP", "MAX", "MAXIMUM", "LIMIT", "CREDITS", "SPEND", "AMOUNT", "USD", "GENERATE"),
}
_FOR_EVERYONE = {"BFF_BUDGET": "BFF_SPEND_CAP"}
# Kubernetes sets these for any Service called "bff".
_SERVICE_LINK = re.compile(r"BFF_(\w+_)?(PORT(_\d+_\w+)?|SERVICE_(HOST|PORT\w*))")


@dataclass(frozen=True)
class Setting:
    """One setting's name, its default, and how strictly it is treated."""

    name: str
    default: str | None = None
    _: KW_ONLY
    secret: bool = False  # can also come from a file, as NAME_FILE
    chosen: bool = False  # a secret that the operator makes up, so it may be weak
    guard: bool = False  # any unknown name that shares its first two words stops the start
    tiered: bool = False  # a tier's name may stand in place of its last word
    has_lookalikes: bool = False  # apps use similar names, so only a BFF_ one is taken for a typo
    only_with: str | None = None  # until that is set, this name is taken as the host's own


class Catalog:
    """All the known settings."""

    def __init__(self, settings: Iterable[Setting]) -> None:
        self.settings = {setting.name: setting for setting in settings}
        declared = self.settings.values()
        self.secrets = [setting.name for setting in declared if setting.secret]
        self._known = [*self.settings, *(f"{name}_FILE" for name in self.secrets)]
        self._with_lookalikes = {s.name for s in declared if s.has_lookalikes}
        self._families = [s.name.rpartition("_")[0] for s in declared if s.tiered]
        self._guarded = tuple("_".join(s.name.split("_")[:2]) for s in declared if s.guard)
        self._built_in_tiers = {named[1] for name in self.settings if (named := self._split(name))}

    def __contains__(self, name: str) -> bool:
        return name in self._known or self.tier_named_by(name) is not None

    def in_use_with(self, names: Container[str]) -> "Catalog":
        """The catalog without the settings of features that `names` do not switch on."""
        declared = self.settings.values()
        return Catalog(s for s in declared if s.only_with is None or s.only_with in names)

    def tier_named_by(self, name: str) -> tuple[str, str] | None:
        """The family and the suffix of a name that sets a tier's value, such as BFF_BUDGET_PRO.

        BFF_BUDGET_GUESTS and BFF_BUDGET_DAILY are taken for typos, not for tiers that no caller
        will ever have. A tier that really is called "daily" is BFF_BUDGET_TIER_DAILY.
        """
        named = self._split(name)
        if not named or _is_no_tier(named[1]):
            return None
        is_typo = get_close_matches(named[1], self._built_in_tiers, cutoff=0.75)
        is_explicit = named[1].startswith("TIER_")
        return named if is_explicit or not is_typo else None

    def meant_instead_of(self, name: str, already_set: Container[str]) -> tuple[str, bool] | None:
        """The setting that an unknown name resembles, and whether it is surely a mistake.

        The environment is shared with other software, so a looser likeness is only worth a warning.
        """
        name = re.sub("[-.]", "_", name)
        if (named := self._split(name)) and (meant := _meant_by_word(*named)):
            return meant, True
        is_ours = name.startswith("BFF_") and not _SERVICE_LINK.fullmatch(name)
        candidates = [
            known
            for known in self._known
            if (is_ours or known.removesuffix("_FILE") not in already_set)
            and (is_ours or known.removesuffix("_FILE") not in self._with_lookalikes)
            and known.endswith("_FILE") == ("_FIL" in name)
        ]
        matches = get_close_matches(name, candidates, n=1, cutoff=0 if is_ours else 0.8)
        if not matches:
            return None
        likeness = SequenceMatcher(None, name, matches[0]).ratio()
        return matches[0], name.startswith(self._guarded) or likeness >= (0.8 if is_ours else 0.9)

    def _split(self, name: str) -> tuple[str, str] | None:
        for family in self._families:
            if match := re.fullmatch(f"{family}_([A-Z0-9_]+)", name):
                return family, match[1]
        return None


def _is_no_tier(suffix: str) -> bool:
    return set(suffix.split("_")) <= _NO_TIER


def _meant_by_word(family: str, suffix: str) -> str | None:
    """The setting that a name such as BFF_BUDGET_DAILY means, which its spelling cannot show."""
    words = set(suffix.split("_"))
    if not _is_no_tier(suffix) or (words & {"ALL", "TOTAL"} and words & _GUESTS):
        return None
    if words & _GUESTS:
        return f"{family}_GUEST"
    if words & _WHO:
        return f"{family}_{'ADDRESS' if words & {'ADDRESS', 'ADDR', 'IP'} else 'USER'}"
    choices = (_FOR_EVERYONE.get(family), f"{family}_USER", f"{family}_TIER_{suffix}")
    return " or ".join(filter(None, choices))
