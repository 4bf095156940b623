from pathlib import Path

import pytest
from click.testing import CliRunner

from bff.cli import main


@pytest.fixture
def bff():
    """Runs the command, with `settings` saved as ./.env. Any crash fails the test."""

    def run(*arguments, settings=None):
        if settings is not None:
            lines = [f"{name}={value}\n" for name, value in settings.items() if value is not None]
            Path(".env").write_text("".join(lines))
            Path(".env").chmod(0o600)
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return run
