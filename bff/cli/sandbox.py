"""`bff sandbox`: the vendors' stand-ins, for an app of the user's own."""

import os
import re
import secrets
import signal
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode

import click

from bff.cli.common import warn

APIS_FILE = Path("instance/sandbox-apis.toml")
KEY_PREFIX = "SANDBOX_"  # many a shell has a real OPENAI_API_KEY, which would win over a .env


@click.command()
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=8100,
    show_default=True,
    help="The port to listen on, at 127.0.0.1.",
)
def sandbox(port: int) -> None:
    """Run stand-ins for the vendors, and print their settings.

    They need no account. The settings go to standard output, so `bff sandbox > .env` keeps them.
    """
    # Imported here, so that no other command loads the stand-ins.
    from bff.sandbox.single_port import SinglePortServer
    from bff.sandbox.vendors import SPENDING

    server = SinglePortServer()
    for ending in (signal.SIGINT, signal.SIGTERM):  # a script that starts us with & ignores SIGINT
        signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            stack.enter_context(server.running(port))
        except OSError as error:
            raise click.ClickException(
                f"Cannot listen on port {port}: {error.strerror}. Choose another with --port."
            ) from None
        vendors = server.vendors
        settings = vendors.settings() | vendors.upload_settings() | SPENDING
        try:
            APIS_FILE.parent.mkdir(exist_ok=True)
            settings |= vendors.api_settings(APIS_FILE.absolute(), KEY_PREFIX)
        except OSError as error:
            warn(
                f"OpenAI, Anthropic and fal are left out, since {APIS_FILE} cannot be written: "
                f"{error.strerror}."
            )
        click.echo(_as_env_file(settings))
        for name, value in settings.items():
            if os.environ.get(name, "") not in ("", value):
                warn(f"{name} is set in the environment, which overrides a .env. Unset it.")
        query = {"asset": vendors.api.artwork_url("peaks"), "shop": vendors.edge.shop_id}
        click.echo(
            f"The stand-ins are at {server.url} and Ctrl-C stops them.\n"
            f"A mockup to sign: {vendors.edge.url}/tee?{urlencode(query)}",
            err=True,
        )
        while True:
            time.sleep(3600)


def _as_env_file(settings: dict[str, str]) -> str:
    lines = [
        "",  # the file that this is added to may lack its last line break
        "# From `bff sandbox`, for development only: everyone passes its challenge.",
        f"SECRET_KEY={secrets.token_urlsafe(32)}",
        *(f"{name}={_quoted(value)}" for name, value in settings.items()),
        "# More calls than the default, so that a guest's budget runs out before its rate limit.",
        "BFF_LIMIT_GENERATE_GUEST=10/minute",
        "# Where your pages are, on any port.",
        "TURNSTILE_HOSTNAMES=localhost,127.0.0.1",
    ]
    return "\n".join(lines)


def _quoted(value: str) -> str:
    """Quote a value for a `.env` if it needs it: a folder's name may hold spaces or a #."""
    if re.fullmatch(r"[\w./:-]+", value):
        return value
    return "'" + re.sub(r"['\\]", r"\\\g<0>", value) + "'"
