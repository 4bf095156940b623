"""The `bff` command."""

from typing import Any

import click

from bff.cli.add import add
from bff.cli.calibrate import calibrate
from bff.cli.calls import calls
from bff.cli.console import console
from bff.cli.controls import block, credit, pause, resume, unblock
from bff.cli.demo import demo
from bff.cli.doctor import doctor
from bff.cli.init import init
from bff.cli.sandbox import sandbox
from bff.cli.serve import serve
from bff.cli.sign import sign
from bff.cli.status import status
from bff.cli.usage import usage
from bff.errors import GatewayError


class _Commands(click.Group):
    """Lists the commands by purpose, and prints the gateway's errors without a traceback."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, commands in (
            ("Set up and run", _SETTING_UP),
            ("Watch and control", _OPERATING),
        ):
            with formatter.section(heading):
                # The limit keeps a first sentence whole, where click would cut it short.
                formatter.write_dl([(c.name or "", c.get_short_help_str(200)) for c in commands])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GatewayError as error:
            raise click.ClickException(str(error)) from None


_SETTING_UP = [demo, sandbox, serve, init, add, sign, calibrate, doctor]
_OPERATING = [usage, calls, console, status, block, unblock, pause, resume, credit]


@click.group(cls=_Commands, commands=[*_SETTING_UP, *_OPERATING])
@click.version_option(package_name="sign-gateway")
def main() -> None:
    """Sign image URLs and call paid APIs for a site's visitors, within limits that you set.

    Your keys stay on the server. To see it work, run `bff demo`. To set up your own, run
    `bff init` and then `bff doctor`. Every command explains itself with --help.
    """
