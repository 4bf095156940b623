"""Checks a page's accessibility with axe-core."""

from rig.machine import ROOT
from rig.node import installed

RUN = """async () => (await axe.run({ iframes: false })).violations.flatMap(({ id, help, nodes }) =>
  nodes.map(({ target }) => `${id} at ${target}: ${help}`))"""


def violations(page):
    """One line for each fault that axe-core's default rules find in a Playwright page or frame.

    It does not look inside iframes: pass each frame by itself.
    """
    script = installed(ROOT / "tests/browser/node") / "node_modules/axe-core/axe.min.js"
    # Evaluated, since a Content-Security-Policy would refuse a script tag.
    page.evaluate(f"() => {{ {script.read_text('utf-8')} }}")
    return page.evaluate(RUN)
