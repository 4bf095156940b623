"""The gateway's own settings. Each vendor has its own in `bff.vendors`."""

from dataclasses import dataclass, replace
from pathlib import Path

from bff.settings import Reader, Setting, gate, parsers
from bff.settings import limits as quota
from bff.settings.money import Money
from bff.settings.store import Location, RedisLocation, SqliteLocation, parse_location, parse_prefix

MAX_GENERATE_CONCURRENCY = 4096
YEAR_SECONDS = 366 * 86_400

SETTINGS = (
    *gate.SETTINGS,
    *quota.SETTINGS,
    Setting("REDIS_URL", secret=True),
    Setting("BFF_STORE", secret=True),
    Setting("BFF_STORE_PREFIX"),
    Setting("BFF_STORE_TIMEOUT", "1"),
    Setting("BFF_CALL_RECORDS", "20000"),
    Setting("BFF_REPLAY_MB", "64"),
    Setting("BFF_BODY_TIMEOUT", "20"),
    Setting("BFF_KEEP_ALIVE", "650"),
    Setting("BFF_MAX_IMAGE_SIDE", "8192"),
    Setting("BFF_SIGNATURE_SECONDS"),
    Setting("BFF_GENERATE_TIMEOUT", "120", guard=True),
    Setting("BFF_GENERATE_CONCURRENCY", "256"),
    Setting("BFF_ALERT_URL", secret=True),
    Setting("BFF_ACCESS_LOG", "off"),
    Setting("BFF_METRICS_TOKEN", secret=True, chosen=True),
    Setting("BFF_METRICS_DIR"),
    Setting("BFF_DEV", "off"),
)


@dataclass(frozen=True, repr=False)
class Settings:
    """The gateway's settings, parsed and checked."""

    gate: gate.GateSettings
    quota: quota.QuotaSettings
    money: Money
    has_price_function: bool  # the host prices generate calls itself
    store: Location
    store_timeout: float
    call_records: int
    replay_mb: int
    body_timeout: float
    keep_alive: float
    max_image_side: int
    signature_seconds: int | None  # 0 is an explicit "off"
    generate_timeout: float
    generate_concurrency: int
    alert_url: str | None
    access_log: bool
    metrics_token: str | None
    metrics_dir: Path
    dev: bool


def read_settings(
    read: Reader, *, instance_path: Path, has_own_checks: bool, has_price_function: bool
) -> Settings:
    dev = read.defaulted("BFF_DEV", parsers.flag)
    metrics_dir = read.optional("BFF_METRICS_DIR", lambda path: Path(parsers.text(path)).absolute())
    return Settings(
        gate=gate.read_gate(read, dev=dev, has_own_checks=has_own_checks),
        quota=quota.read_quota(read),
        money=read.money,
        has_price_function=has_price_function,
        store=_store(read, instance_path),
        store_timeout=read.defaulted("BFF_STORE_TIMEOUT", parsers.seconds),
        call_records=read.defaulted("BFF_CALL_RECORDS", parsers.whole_number(0, 10_000_000)),
        replay_mb=read.defaulted("BFF_REPLAY_MB", parsers.whole_number(0, 1_000_000)),
        body_timeout=read.defaulted("BFF_BODY_TIMEOUT", parsers.seconds),
        keep_alive=read.defaulted("BFF_KEEP_ALIVE", parsers.seconds),
        max_image_side=read.defaulted("BFF_MAX_IMAGE_SIDE", parsers.whole_number(16, 1_000_000)),
        signature_seconds=read.optional("BFF_SIGNATURE_SECONDS", _signature_seconds),
        generate_timeout=read.defaulted("BFF_GENERATE_TIMEOUT", parsers.seconds),
        generate_concurrency=read.defaulted(
            "BFF_GENERATE_CONCURRENCY", parsers.whole_number(1, MAX_GENERATE_CONCURRENCY)
        ),
        alert_url=read.optional("BFF_ALERT_URL", parsers.secure_url()),
        access_log=read.defaulted("BFF_ACCESS_LOG", parsers.flag),
        metrics_token=read.optional("BFF_METRICS_TOKEN", parsers.token),
        metrics_dir=metrics_dir or instance_path,
        dev=dev,
    )


def _signature_seconds(value: str) -> int:
    try:
        return 0 if value.lower() == "off" else parsers.whole_number(1, YEAR_SECONDS)(value)
    except ValueError:
        raise ValueError("must be a whole number of seconds from 1 to a year's, or off") from None


def _store(read: Reader, instance_path: Path) -> Location:
    name = "BFF_STORE" if read.has("BFF_STORE") else "REDIS_URL"
    location = read.optional(name, lambda url: parse_location(parsers.text(url)))
    if prefix := read.optional("BFF_STORE_PREFIX", parse_prefix):
        if isinstance(location, RedisLocation):
            return replace(location, prefix=prefix)
        read.warnings.append("BFF_STORE_PREFIX has no effect, since the store is not Redis.")
    return location or SqliteLocation(instance_path / "bff.db")
