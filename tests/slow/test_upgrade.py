"""Workers of the previous release and of this one share a store, as they do during an upgrade."""

import io
import shutil
import subprocess
import sys
import tarfile

import pytest

from rig.machine import ROOT, wait_until
from tests.support.scripted import reply
from tests.support.serving import Server, race, run_bff
from tests.support.shop import as_user, outcome

PREVIOUS_RELEASE = "4ecc5cd"
OK, OVER = (200, None), (429, "budget_exceeded")


@pytest.fixture(scope="module")
def previous_release(tmp_path_factory):
    """The command that runs it, from the repository's history."""
    if not shutil.which("git"):
        pytest.skip("there is no git")
    command = ["git", "archive", PREVIOUS_RELEASE, "bff", "static"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks {PREVIOUS_RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import bff.quota, bff.cli as c; c.main()"
    )
    return [sys.executable, "-c", start]


def generate(server, key=None, user="1", body=None):
    headers = as_user(user) | ({"Idempotency-Key": key} if key else {})
    return outcome(server.post("/api/generate", json=body or {}, headers=headers))


@pytest.mark.parametrize("first", ["old", "new"])
def test_both_keep_one_cap(tmp_path, shop_settings, store_url, api, previous_release, first):
    settings = shop_settings | {
        "BFF_STORE": store_url,
        "SNOWCONE_API_BASE": api.url,
        "BFF_SPEND_CAP": "20/day",
        "BFF_LIMIT_GENERATE_USER": "1000/minute",
    }
    api.answer = lambda request: reply(400 if request.json else 200)
    old = Server(tmp_path, settings, command=[*previous_release, "serve"])
    new = Server(tmp_path, settings)
    one, other = (old, new) if first == "old" else (new, old)
    with one:
        assert generate(one, "made by one") == OK
        with other:
            assert [generate(other, "made by one"), generate(other, "by the other")] == [OK, OK]
            assert (generate(one, "by the other"), len(api.received)) == (OK, 2)
            refunded = race(10, lambda n: generate([old, new][n % 2], body={"bad": 1})[0])
            assert refunded == [400] * 10

            assert run_bff("block", "user:2", cwd=tmp_path, settings=settings).returncode == 0
            assert run_bff("credit", "user:1", 5, cwd=tmp_path, settings=settings).returncode == 0
            for server in (old, new):
                wait_until(
                    lambda server=server: (
                        server.get("/api/usage", headers=as_user("2")).status_code == 403
                    )
                )

            outcomes = race(30, lambda n: generate([old, new][n % 2]))
            assert (outcomes.count(OK), outcomes.count(OVER)) == (18, 12)
            for server in (old, new):

                def left(server=server):
                    return server.get("/api/usage", headers=as_user()).json()["creditsLeft"]

                wait_until(lambda: left() == 50 + 5 - 20, saw=left)
                assert (server.events("ledger_lost"), server.events("fault")) == ([], [])
