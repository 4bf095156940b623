"""The doctor's checks of the settings and the store. They call no outside service."""

import os
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

from bff.cli.doctor.expiry import check_expiry, check_url_expiry
from bff.configuration import CATALOG, SIGNING_SETTINGS, Configuration
from bff.errors import SettingsError, StoreError, UrlError
from bff.finding import Finding, failure, ok, warning
from bff.settings import Values
from bff.settings.reader import could_be_guessed
from bff.settings.store import MemoryLocation, SqliteLocation
from bff.settings.strength import is_guessable
from bff.store import open_store
from bff.store.sharing import SHARED

GRID = 24  # URLs on one page of products
MIN_SECRET_LENGTH = 32
MIN_DISTINCT_CHARACTERS = 8
CHOSEN_SECRETS = [name for name, setting in CATALOG.settings.items() if setting.chosen]
NEW_SECRET = 'python -c "import secrets; print(secrets.token_hex(32))"'


def check_settings(configuration: Configuration) -> Iterator[Finding]:
    settings, vendors = configuration.settings, configuration.vendors
    features = ["signing"] if configuration.signer else []
    features += [feature for vendor in vendors for feature in vendor.features]
    if features:
        yield ok(f"The settings are valid, and switch on {', '.join(features)}.")
    else:
        yield warning(
            "The settings are valid, but switch on no feature yet.",
            f"To add a paid API, run `bff add`. To sign image URLs, set {SIGNING_SETTINGS}.",
        )
    yield from map(warning, configuration.warnings)
    if tiers := sorted({tier.removeprefix("TIER_") for tier in settings.gate.named_tiers}):
        yield ok(
            f"There are limits or budgets for {', '.join(tiers)}. Each applies only to "
            "callers whose tier has that name."
        )
    if settings.dev:
        yield warning(
            "BFF_DEV is on, so test keys and plain-HTTP cookies are allowed.",
            "Remove it in production.",
        )
    for vendor in vendors:
        yield from vendor.check()
    yield from check_expiry(configuration)


def check_secrets(
    values: Values, configuration: Configuration, env_file: Path
) -> Iterator[Finding]:
    secrets = {name: str(raw) for name, raw in values.by_name.items() if name in CATALOG.secrets}
    report = warning if configuration.settings.dev else failure
    weak = [could_be_guessed(n) for n in CHOSEN_SECRETS if n in secrets and _is_weak(secrets[n])]
    fix = f"Use {MIN_SECRET_LENGTH} or more random characters: {NEW_SECRET}"
    findings = [report(text, fix) for text in weak]
    findings += [report(text) for text in configuration.dangers if text not in weak]
    findings += [
        warning(
            f"{first} and {second} are the same, so a leak of one is a leak of both.",
            "Give each purpose a secret of its own.",
        )
        for first, second in combinations(secrets, 2)
        if secrets[first] == secrets[second] and {first, second} & set(CHOSEN_SECRETS)
    ]
    findings += [
        failure(f"{name} is still an example.", "Copy the real value from the vendor's dashboard.")
        for name, value in values.by_name.items()
        if str(value).endswith("...") or value == "YOUR_SHOP_ID"
    ]
    if os.name == "posix" and env_file.is_file() and env_file.stat().st_mode & 0o004:
        findings.append(
            warning(
                f"Every user of this machine can read {env_file}.", f"Run: chmod 600 {env_file}"
            )
        )
    yield from findings or [ok("The secrets are strong and distinct.")]


def check_limits(configuration: Configuration) -> Iterator[Finding]:
    rates = configuration.settings.quota.rates["sign"]
    tiers = {"USER": rates.user, "GUEST": rates.guest, "ADDRESS": rates.address, **rates.others}
    for tier, limits in tiers.items():
        if configuration.signer and (most := min(limit.amount for limit in limits)) < GRID:
            yield warning(
                f"BFF_LIMIT_SIGN_{tier} allows {most} URLs, too few for a grid of {GRID} images.",
                "Raise it. It counts URLs, not requests.",
            )


def check_store(configuration: Configuration) -> Iterator[Finding]:
    settings = configuration.settings
    if isinstance(settings.store, MemoryLocation):
        yield (warning if settings.dev else failure)(
            "BFF_STORE=memory:// is only for tests. Each process counts its own spend, and "
            "forgets it at a restart.",
            "Remove BFF_STORE, or name a file or a Redis.",
        )
        return
    try:
        store = open_store(settings.store, timeout=settings.store_timeout)
        store.breaker.probe()
        risks, is_new = store.risks(), store.is_new()
        is_shared = configuration.identity.shares(store)
    except SettingsError as error:
        yield from map(failure, error.problems)
        return
    except StoreError as error:
        yield failure(
            f"The store takes no writes, so paid calls are refused. {error}",
            "Check that the store in BFF_STORE (or REDIS_URL) is running, writable and not full, "
            "and that its user may run any command named above, with the right password. "
            "A Redis with TLS needs rediss://, Sentinel needs "
            "redis+sentinel://, and a cluster needs redis+cluster://.",
        )
        return
    yield ok(f"Limits and spend are kept in {settings.store}, which takes writes.")
    if is_new:
        is_file = isinstance(settings.store, SqliteLocation)
        yield warning(
            f"The ledger is new: no gateway has used {settings.store} yet. "
            "That is normal before the first start.",
            "If the gateway has run before, its spend is in another store or was lost. "
            + ("Give BFF_STORE an absolute path." if is_file else "Check BFF_STORE's database."),
        )
    if is_shared:
        yield warning(*SHARED)
    # Forgetting rate limits is a nuisance. Forgetting spend costs money.
    spends = any(vendor.spends for vendor in configuration.vendors)
    report = failure if spends and not settings.dev else warning
    yield from (report(*risk) for risk in risks)


def check_url(configuration: Configuration, url: str) -> Finding:
    try:
        signed = configuration.signer.sign_until(url, None)
    except UrlError as error:
        return failure(f"The gateway will not sign this URL: {error.code}.", error.message)
    if signed == url:
        return check_url_expiry(configuration, url) or ok(
            "The URL carries the signature that these settings give it."
        )
    for vendor in configuration.vendors:
        if finding := vendor.explain_unsigned(url):
            return finding
    return failure(
        "The URL's signature is not the one that these settings give, so the image server will "
        "answer Invalid signature.",
        "It was changed after signing, or signed with another secret or recipe. Sign it again, "
        "and check that every server has the shop's current secret.",
    )


def _is_weak(secret: str) -> bool:
    """A stricter test than the one at start-up, which reports only guessable secrets."""
    return (
        is_guessable(secret)
        or len(secret) < MIN_SECRET_LENGTH
        or len(set(secret)) < MIN_DISTINCT_CHARACTERS
        or "insecure" in secret.lower()
    )
