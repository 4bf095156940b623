"""The package as a user gets it: installed by pip with only its declared dependencies.

pip fetches the build backend and those dependencies from its usual index.
"""

import subprocess
import sys
import venv
from pathlib import Path

import pytest
import requests

from rig.machine import ROOT, free_port, program
from rig.processes import environment
from tests.deploy.listening import listening


def run(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def is_data(name):
    return (ROOT / name).is_file() and not name.endswith((".py", ".pyc"))


def pip(*arguments):
    return run(sys.executable, "-m", "pip", *arguments)


def wheel(directory):
    pip("wheel", "--no-deps", "--wheel-dir", directory, ROOT)
    [built] = directory.glob("*.whl")
    files = [path for top in ("bff", "static") for path in (ROOT / top).rglob("*")]
    return built, [path.relative_to(ROOT).as_posix() for path in files]


def git_url(directory):
    if not (ROOT / ".git").exists():
        pytest.skip("this checkout is not a git repository")
    files = run(program("git"), "ls-tree", "-r", "--name-only", "HEAD", "bff", "static", cwd=ROOT)
    return f"git+{ROOT.as_uri()}", files.splitlines()


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """One environment for both installs, so that the dependencies are fetched once."""
    directory = tmp_path_factory.mktemp("venv")
    venv.create(directory, symlinks=True)
    return directory


@pytest.fixture(scope="module", params=[wheel, git_url])
def source_files(request, prefix, tmp_path_factory):
    """Installs the package, and gives the paths of the files that it was built from."""
    source, files = request.param(tmp_path_factory.mktemp("build"))
    pip("--python", prefix, "install", "--no-compile", source)
    yield files
    pip("--python", prefix, "uninstall", "--yes", "sign-gateway")


@pytest.fixture
def outside(source_files, tmp_path):
    """An environment from which the checkout cannot be imported."""
    variables = environment({"TMPDIR": tmp_path})
    del variables["PYTHONPATH"]
    return variables


def test_the_demo_runs(prefix, outside):
    port = free_port()
    with (
        listening([prefix / "bin/bff", "demo", "--port", port], port=port, env=outside) as url,
        requests.Session() as session,
    ):
        session.trust_env = False
        page, client, document = (
            session.get(url + path, timeout=120)
            for path in ("/", "/api/bff.js", "/api/bff.openapi.json")
        )
    assert page.ok
    assert "&amp;signature=" in page.text
    assert "export function bffSigner" in client.text
    assert "/api/sign" in document.json()["paths"]


def test_init_writes_settings(prefix, outside):
    run(prefix / "bin/bff", "init", env=outside)
    assert "\nSECRET_KEY=" in Path(".env").read_text()


def test_every_data_file_is_installed(prefix, outside, source_files):
    found = run(prefix / "bin/python", "-c", "import bff; print(bff.__file__)", env=outside)
    package = Path(found.strip()).parent
    assert package.is_relative_to(prefix)

    data = [name.removeprefix("bff/") for name in source_files if is_data(name)]
    samples = {"store/redis/lua/hit.lua", "admin/reports/templates/report.html", "static/bff.js"}
    assert samples <= set(data)
    assert [name for name in data if not (package / name).is_file()] == []
