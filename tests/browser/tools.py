"""Runs Node programs, and bundles the test pages in node/pages."""

import os
import subprocess
from pathlib import Path

from rig.machine import ROOT, program
from rig.node import installed

CLIENT = ROOT / "static" / "client"
BUILD_TOOLS = ROOT / "tools" / "client"
TOOLS = Path(__file__).parent / "node"
PAGES = [path for path in (TOOLS / "pages").iterdir() if path.name != "shop.jsx"]


def run(name, *arguments, cwd=None, **environment):
    """The output of a program that has to succeed."""
    result = subprocess.run(
        [program(name), *map(str, arguments)],
        cwd=cwd or installed(TOOLS),
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def build_pages(folder, sources=PAGES):
    """With React's development build, which alone has Strict Mode and reports mismatches."""
    run(
        str(installed(TOOLS) / "node_modules" / ".bin" / "esbuild"),
        *sources,
        *("--bundle", "--format=esm", "--jsx=automatic", "--tsconfig-raw={}"),
        *("--out-extension:.js=.mjs", f"--outdir={folder}", f"--alias:sign-gateway={CLIENT}"),
        NODE_PATH=str(TOOLS / "node_modules"),
    )
    return folder


def load(site, page, bundle):
    """Import a built page, as the global `app`."""
    path = site.serve(f"{bundle.stem}.js", bundle.read_bytes())
    page.evaluate("async (path) => { window.app = await import(path) }", path)
    return page
