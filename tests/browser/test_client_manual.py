"""Each example in docs/reference/client.md runs as written, against the stand-ins."""

import re
import time

import jwt
import pytest

from bff.assets import STATIC_DIR
from rig.machine import ROOT, wait_until
from tests.browser.tools import build_pages

JWT_SECRET = "a-secret-that-only-these-tests-ever-use"
MANUAL = (ROOT / "docs/reference/client.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"(?ms)^## ([^\n]+)\n(?:(?!^## ).)*?```(\w+)\n(.*?)```", MANUAL)

MOUNT = """
import { createRoot } from "react-dom/client";
createRoot(document.body.appendChild(document.createElement("main"))).render(<Designer />);
"""

# What shows that the example under each heading has worked.
EVIDENCE = {
    "Images": "document.images[0].naturalWidth > 0",
    "React": "document.images[0]?.naturalWidth > 0 && /\\d credits/.test(document.body.innerText)",
    "Signing from code": "document.images[0]?.naturalWidth > 0",
    "Paid calls": "logged[0]?.images.length === 1",
    "Realtime": "logged[0]?.includes('<svg')",
    "The Neuroon widget": "window.widgetToken?.length > 64",
}


def test_no_example_is_left_out():
    assert [heading for heading, _, _ in EXAMPLES] == list(EVIDENCE)
    assert MANUAL.count("```") == 2 * len(EXAMPLES)


@pytest.mark.parametrize(("heading", "language", "code"), EXAMPLES, ids=list(EVIDENCE))
def test_the_example_works(new_site, page, tmp_path, heading, language, code):
    site = new_site.start(
        JWT_SECRET=JWT_SECRET, NEUROON_SHOP_ID="shop_1", NEUROON_API_KEY="sk_" + JWT_SECRET
    )
    token = jwt.encode({"sub": "7", "exp": time.time() + 600}, JWT_SECRET)
    page.add_init_script(f"""
      sessionStorage.accessToken = "{token}";
      window.logged = [];
      console.log = (value) => logged.push(value);
    """)
    widget = "window.widgetToken = document.currentScript.dataset.token"
    page.route("https://cdn.neuroon.ai/widget.js", lambda route: route.fulfill(body=widget))

    code = code.replace("http://127.0.0.1:8100", site.vendors.edge.url)
    if language == "jsx":
        (tmp_path / "example.jsx").write_text(code + MOUNT)
        bundle = build_pages(tmp_path, [tmp_path / "example.jsx"]) / "example.mjs"
        code = f'import "{site.serve("example.js", bundle.read_bytes())}"'
    site.open(page, code if language == "html" else f'<script type="module">{code}</script>')
    wait_until(lambda: page.evaluate(EVIDENCE[heading]), EVIDENCE[heading])


def test_the_types_and_the_manual_cover_every_export(guest):
    exported = guest.evaluate("Object.keys(bff)")
    types = (STATIC_DIR / "bff.d.ts").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^export (?:function|class) (\w+)", types, re.M)) == exported
    assert [name for name in exported if name not in MANUAL] == []
