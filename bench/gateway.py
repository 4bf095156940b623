"""`bff serve` as it is measured: every default kept, and the gate, limits and metrics on."""

import secrets
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from bench import shop
from bench.calls import SIGN, Call
from bench.process import Server, running
from bench.stand_in import MODEL
from bff.store.counter import FLUSH_SECONDS
from rig.machine import free_port

BFF = [sys.executable, "-m", "bff"]


def gateway_settings(*, store: str | None, api_url: str) -> dict[str, str]:
    """With no `store`, the gateway uses its SQLite file."""
    limits = {
        f"BFF_LIMIT_{action}_{who}": f"{shop.NEVER_REACHED}/minute"
        for action in ("SIGN", "GRANT", "GENERATE")
        for who in ("USER", "GUEST", "ADDRESS")
    }
    budgets = {
        f"BFF_BUDGET_{who}": f"{shop.NEVER_REACHED}/day"
        for who in ("USER", "GUEST", "ADDRESS", "ALL_GUESTS")
    }
    return {
        "SECRET_KEY": shop.SECRET_KEY,
        "JWT_SECRET": shop.JWT_SECRET,
        "SNOWCONE_SHOP_ID": shop.SHOP_ID,
        "SNOWCONE_SHOP_SECRET": shop.SHOP_SECRET,
        "SNOWCONE_API_KEY": shop.API_KEY,
        "SNOWCONE_API_BASE": api_url,
        # The keys let guests in. Ours come with a cookie, so no token is ever verified.
        "TURNSTILE_SITE_KEY": "site-key",
        "TURNSTILE_SECRET_KEY": secrets.token_hex(16),
        "TURNSTILE_VERIFY_URL": f"{api_url}/siteverify",
        "BFF_METRICS_TOKEN": secrets.token_hex(16),
        "BFF_SPEND_CAP": f"{shop.NEVER_REACHED}/day;{shop.NEVER_REACHED}/month",
        **limits,
        **budgets,
        **({"BFF_STORE": store} if store else {}),
    }


def chat_settings(scratch: Path, api_url: str) -> dict[str, str]:
    """Prices at which each call's hold is settled to less."""
    file = scratch / "apis.toml"
    file.write_text(
        f'[chat]\nkind = "openai"\nbase_url = "{api_url}"\nkey = "CHAT_KEY"\n'
        f"max_output_tokens = 1024\nmodels.{MODEL} = {{ input = 15000, output = 60000 }}\n"
    )
    return {"BFF_APIS": str(file), "CHAT_KEY": shop.API_KEY}


@contextmanager
def running_gateway(
    scratch: Path,
    settings: Mapping[str, str],
    *,
    workers: int = 1,
    core: int | None = None,
    bff: Sequence[object] = BFF,
) -> Iterator[Server]:
    port = free_port()
    directory = Path(tempfile.mkdtemp(dir=scratch))  # no .env, and a SQLite file of its own
    command = [*bff, "serve", "--port", str(port), "--workers", str(workers)]
    log = directory / "gateway.log"
    with running(command, port=port, cwd=directory, log=log, settings=settings, core=core) as up:
        Call.of(SIGN, {}, {}).send(port)  # the port opens before a worker has loaded the app
        yield up


def count_events(gateway: Server, event: str) -> int:
    with gateway.log.open() as lines:
        return sum(f'"event": "{event}"' in line for line in lines)


def wait_for_usage() -> None:
    """Let the usage counts that a worker has buffered reach the store."""
    time.sleep(2 * FLUSH_SECONDS)
