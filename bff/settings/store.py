"""Reads a store's URL. It may hold a password, so no message here repeats it."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl, unquote

FORMS = (
    "sqlite:///relative.db, sqlite:////absolute.db, redis://, rediss://, redis+sentinel://, "
    "redis+cluster:// or unix://"
)

_LOGIN = r"(?:(?P<username>[^:/?#]*)(?::(?P<password>[^/?#]*))?@)?"
_QUERY = r"(?:\?(?P<query>[^#]*))?"
_REDIS_URL = re.compile(
    rf"(?:redis|valkey)(?P<tls>s)?(?:\+(?P<mode>sentinel|cluster))?://{_LOGIN}"
    rf"(?P<nodes>[^/?#@]*)(?P<path>/[^?#@]*)?{_QUERY}",
    re.IGNORECASE,
)
_SOCKET_URL = re.compile(
    rf"(?:unix|socket|redis\+(?:socket|unix))://{_LOGIN}(?P<path>/[^?#]+){_QUERY}", re.IGNORECASE
)
_NODE = re.compile(r"(?:\[(?P<ipv6>[0-9a-fA-F:.]+)\]|(?P<name>[\w.-]*))(?::(?P<port>[0-9]{1,5}))?")


@dataclass(frozen=True)
class SqliteLocation:
    """A store in a SQLite file."""

    path: Path

    def __str__(self) -> str:
        return f"SQLite at {self.path}"


@dataclass(frozen=True)
class MemoryLocation:
    """A store in memory, for tests. Each is new, and no other process sees it."""

    def __str__(self) -> str:
        return "this process's memory"


@dataclass(frozen=True, repr=False)
class RedisLocation:
    """A store in Redis: its nodes, credentials and options."""

    mode: str  # "single", "sentinel", "cluster" or "socket", whose one node is (path, 0)
    nodes: tuple[tuple[str, int], ...]
    tls: bool
    username: str | None
    password: str | None
    service: str  # Sentinel's name for the primary
    database: int
    options: dict[str, str]
    prefix: str = ""  # goes before every key

    @property
    def passwords(self) -> list[str]:
        others = [value for name, value in self.options.items() if name.endswith("password")]
        return [password for password in (self.password, *others) if password]

    def __str__(self) -> str:
        under = f", under {self.prefix}" if self.prefix else ""
        if self.mode == "socket":
            return f"Redis at {self.nodes[0][0]}{under}"
        kind = "Redis" if self.mode == "single" else f"Redis {self.mode.title()}"
        return f"{kind} at {', '.join(f'{host}:{port}' for host, port in self.nodes)}{under}"


Location = SqliteLocation | MemoryLocation | RedisLocation


def parse_location(url: str) -> Location:
    if url.lower() == "memory://":
        return MemoryLocation()
    if url.lower().startswith("sqlite:///"):
        path = url[len("sqlite:///") :]
        if path in ("", ":memory:"):
            raise ValueError("must name a file, which workers share and a restart keeps")
        return SqliteLocation(Path(path).absolute())

    if url.lower().startswith("sentinel://"):
        raise ValueError("must be written redis+sentinel://a:26379,b:26379/mymaster for Sentinel")
    if match := _SOCKET_URL.fullmatch(url):
        return _redis(match, "socket", ((unquote(match["path"]), 0),), [], tls=False)
    match = _REDIS_URL.fullmatch(url)
    if not match:
        raise ValueError(f"must be {FORMS} (escape / ? and # in a password)")
    mode = (match["mode"] or "single").lower()
    default_port = 26379 if mode == "sentinel" else 6379
    nodes = tuple(_node(text, default_port) for text in match["nodes"].split(","))
    if mode == "single" and len(nodes) > 1:
        raise ValueError("lists several hosts: use redis+sentinel:// or redis+cluster://")
    segments = [unquote(part) for part in (match["path"] or "").split("/") if part]
    return _redis(match, mode, nodes, segments, tls=bool(match["tls"]))


def _redis(
    match: re.Match[str],
    mode: str,
    nodes: tuple[tuple[str, int], ...],
    segments: list[str],
    *,
    tls: bool,
) -> RedisLocation:
    options = read_options(match["query"] or "")
    if mode == "sentinel" and not segments:
        raise ValueError("must name the service, as in redis+sentinel://host:26379/mymaster")
    service = segments.pop(0) if mode == "sentinel" else ""
    database = "/".join(segments) or options.pop("db", "0")
    if not re.fullmatch("0" if mode == "cluster" else "[0-9]{1,5}", database):
        raise ValueError("must end in a database number, if anything (a cluster has only 0)")

    return RedisLocation(
        mode=mode,
        nodes=nodes,
        tls=tls or (mode != "socket" and is_true(options.pop("ssl", ""))),
        username=unquote(match["username"] or "") or options.pop("username", None),
        password=unquote(match["password"] or "") or options.pop("password", None),
        service=service,
        database=int(database),
        options=options,
    )


def parse_prefix(text: str) -> str:
    """Read BFF_STORE_PREFIX. Braces are left out, since they choose a key's cluster slot."""
    if not re.fullmatch(r"[\w.:-]{1,64}", text, re.ASCII):
        raise ValueError("must be up to 64 letters, digits, dots, colons, dashes or underscores")
    return text.removesuffix(":") + ":"


def _node(text: str, default_port: int) -> tuple[str, int]:
    match = _NODE.fullmatch(text.strip())
    if not match or not 0 < (port := int(match["port"] or default_port)) < 65536:
        raise ValueError("has a bad host or port (escape / ? and # in a password)")
    return match["ipv6"] or match["name"] or "localhost", port


TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
USED = (
    *TLS_FILES,
    *("ssl", "ssl_ca_path", "ssl_ca_data", "ssl_cert_reqs", "ssl_check_hostname", "ssl_ciphers"),
    *("ssl_min_version", "ssl_password", "sentinel_username", "sentinel_password"),
    *("db", "username", "password", "client_name"),
)
# The gateway sets these itself: it has its own time-out, and decides what is safe to send again.
IGNORED = (
    *("socket_timeout", "socket_connect_timeout", "socket_keepalive", "socket_keepalive_options"),
    *("socket_read_size", "timeout", "retry", "retry_on_timeout", "retry_on_error"),
    *("health_check_interval", "max_connections", "single_connection_client", "protocol"),
    *("decode_responses", "encoding", "encoding_errors", "charset", "errors", "legacy_responses"),
    *("lib_name", "lib_version", "read_from_replicas", "require_full_coverage"),
    *("skip_full_coverage_check", "visibility_timeout", "fanout_prefix", "fanout_patterns"),
)
# Ignoring one of these would check a certificate otherwise than its owner asked.
REFUSED = (
    *("ssl_validate_ocsp", "ssl_validate_ocsp_stapled"),
    *("ssl_include_verify_flags", "ssl_exclude_verify_flags"),
)
_CERT_REQS = {"0": "none", "1": "optional", "2": "required"}


def read_options(query: str) -> dict[str, str]:
    options = {name: value for name, value in parse_qsl(query) if name not in IGNORED}
    if "virtual_host" in options:  # Celery's name, beside a socket's path
        options.setdefault("db", options.pop("virtual_host"))
    for name in options.keys() & REFUSED:
        if is_true(options.pop(name)):
            raise ValueError(f"has {name}, which is not supported: give BFF_STORE a URL without it")
    if not options.keys() <= set(USED):
        raise ValueError(f"has an unknown option; these are used: {', '.join(USED)}")
    if "ssl_cert_reqs" in options:
        wanted = options["ssl_cert_reqs"].lower().removeprefix("ssl.").removeprefix("cert_")
        options["ssl_cert_reqs"] = _CERT_REQS.get(wanted, wanted)
        if options["ssl_cert_reqs"] not in _CERT_REQS.values():
            raise ValueError("must have ssl_cert_reqs=none, optional or required")
    if options.get("ssl_min_version", "771") not in ("771", "772"):
        raise ValueError("must have ssl_min_version=771, for TLS 1.2, or 772, for TLS 1.3")
    for name in TLS_FILES:
        if name in options and not Path(options[name]).is_file():
            raise ValueError(f"names a file in {name} that does not exist")
    return options


def is_true(text: str) -> bool:
    """Read a flag in a URL the way that redis-py does."""
    return text.lower() not in ("", "0", "f", "false", "n", "no")
