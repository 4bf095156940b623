"""The Next.js and Vite quick starts, run as written against `bff sandbox`."""

import pytest

from rig.machine import program
from tests.support.browser import browser, page
from tests.support.quick_start import QuickStart, see_upload_and_chat

__all__ = ["browser", "page"]

# Keeps `next dev` from asking the internet for upgrades, and from writing files of its own.
NEXT_CONFIG = "export default { experimental: { agentUpgrade: false }, agentRules: false };"


@pytest.mark.parametrize("name", ["nextjs", "other-stacks"])
def test_the_quick_start_works(name, tmp_path, page, monkeypatch):
    program("npm")
    for option in ("audit", "fund", "update_notifier"):
        monkeypatch.setenv(f"npm_config_{option}", "false")
    monkeypatch.setenv("npm_config_prefer_offline", "true")
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/next.config.mjs").write_text(NEXT_CONFIG)
    with QuickStart(f"docs/start/{name}.md", tmp_path / "shop").followed() as start:
        see_upload_and_chat(page, start.address)
