"""The npm package: its source, its bundle, and its use on a server."""

import json
import time

import jwt
import pytest

from rig.machine import ROOT
from rig.node import installed
from tests.browser.tools import BUILD_TOOLS, CLIENT, run

JWT_SECRET = "a-secret-that-only-these-tests-ever-use"
SIGN = """
  import { bffSigner } from "sign-gateway";
  const [url, options] = JSON.parse(process.argv[1]);
  const outcome = await bffSigner(undefined, options)(url).catch((e) => `${e.code}: ${e.message}`);
  console.log(outcome);
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A project that has installed the packed tarball, and nothing else."""
    folder = tmp_path_factory.mktemp("project")
    (folder / "package.json").write_text("{}")
    tarball = run("npm", "pack", "--silent", CLIENT, cwd=folder).strip()
    run("npm", "install", "--offline", "--no-audit", f"./{tarball}", cwd=folder)
    return folder


def node(project, script, *values):
    return run("node", "--input-type=module", "-e", script, json.dumps(values), cwd=project).strip()


def test_the_built_files_are_not_stale(tmp_path):
    run("node", "build.js", tmp_path, cwd=installed(BUILD_TOOLS))  # it also checks the types
    built = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*"))
    assert built == [
        "bff.d.ts",
        "bff.js",
        *(f"client/{n}.d.ts" for n in ("index", "next", "react")),
    ]
    stale = [n for n in built if (tmp_path / n).read_bytes() != (ROOT / "static" / n).read_bytes()]
    assert stale == [], "Run `make client`."


def test_the_source_passes_eslint():
    assert run("npm", "run", "--silent", "lint", cwd=installed(BUILD_TOOLS)) == ""


def test_the_type_files_accept_right_uses_and_refuse_wrong_ones():
    tsc = installed(BUILD_TOOLS) / "node_modules" / ".bin" / "tsc"
    assert run(str(tsc), cwd=ROOT / "tests" / "browser" / "types") == ""


def test_the_tarball_has_all_of_the_source_and_brings_no_dependency(project):
    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*")}

    assert files(project / "node_modules" / "sign-gateway") == files(CLIENT)
    assert [path.name for path in project.glob("node_modules/[!.]*")] == ["sign-gateway"]
    assert not list((ROOT / "static").rglob("node_modules"))  # all of static/ is in the wheel


def test_importing_on_a_server_does_nothing(project):
    script = """
      const used = [];
      for (const name of ["fetch", "setTimeout", "setInterval", "BroadcastChannel"]) {
        globalThis[name] = function () { used.push(name) };
      }
      const before = Object.keys(globalThis);
      await import("sign-gateway");
      const added = Object.keys(globalThis).filter((name) => !before.includes(name));
      console.log(JSON.stringify([...used, ...added]));
    """
    assert node(project, script) == "[]"


def test_a_server_signs_with_an_address_and_a_token_and_is_otherwise_told_so(project, new_site):
    site = new_site.start(prefix="/gateway", JWT_SECRET=JWT_SECRET)
    url, address = site.mockup("a"), {"gateway": f"{site.url}/gateway"}
    token = jwt.encode({"sub": "7", "exp": time.time() + 600}, JWT_SECRET)

    signed = node(project, SIGN, url, address | {"headers": {"Authorization": f"Bearer {token}"}})
    assert signed.startswith(f"{url}&signature=")
    assert node(project, SIGN, url, {}).startswith("no_gateway: Outside a browser")
    without_token = node(project, SIGN, url, address)
    assert without_token.startswith("challenge_required: ")
    assert "send a token" in without_token


def test_proxy_url_works_where_a_server_renders_the_page(project):
    script = """
      import { gatewayFetch, proxyUrl } from "sign-gateway";
      globalThis.fetch = () => console.log("sent");
      console.log(proxyUrl("claude/v1", { gateway: "http://127.0.0.1:8000/gateway/" }));
      await gatewayFetch(`${proxyUrl("chat")}/responses`).catch(({ code }) => console.log(code));
    """
    assert node(project, script).split() == [
        "http://127.0.0.1:8000/gateway/api/proxy/claude/v1",
        "no_gateway",
    ]
