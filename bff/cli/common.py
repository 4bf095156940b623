"""The options and helpers that several commands use."""

from pathlib import Path

import click

from bff.admin.reports.text import printable as printable
from bff.configuration import CATALOG, Configuration, configure
from bff.settings import Values, from_environment

env_file_option = click.option(
    "--env-file",
    type=click.Path(path_type=Path),
    help="Read settings from this file, not ./.env. The environment overrides it.",
)


def checked(
    values: Values, *, has_own_checks: bool = False, has_price_function: bool = False
) -> Configuration:
    """Parse the settings, or raise a `SettingsError` that lists every problem."""
    instance_path = Path.cwd() / "instance"
    return configure(
        values,
        instance_path=instance_path,
        has_own_checks=has_own_checks,
        has_price_function=has_price_function,
    )


def load_configuration(env_file: Path | None) -> Configuration:
    """Read the settings of a gateway that runs elsewhere, perhaps with a host app's own checks."""
    configuration = checked(
        from_environment(CATALOG, env_file), has_own_checks=True, has_price_function=True
    )
    for warning in (*configuration.dangers, *configuration.warnings):
        warn(warning)
    return configuration


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)
