"""The Next.js and Vite quick starts, run as written against `bff sandbox`."""

import pytest

from rig.machine import program
from tests.support.browser import browser, page
from tests.support.quick_start import QuickStart, see_upload_and_chat

__all__ = ["browser", "page"]


@pytest.mark.parametrize("name", ["nextjs", "other-stacks"])
def test_the_quick_start_works(name, tmp_path, page):
    program("npm")
    (tmp_path / "shop").mkdir()
    with QuickStart(f"docs/start/{name}.md", tmp_path / "shop").followed() as start:
        see_upload_and_chat(page, start.address)
