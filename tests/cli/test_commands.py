"""sign, calibrate and init."""

import base64
import hmac
import os
import re
import secrets
from pathlib import Path

import pytest

from bff import create_app
from bff.cli import main
from bff.configuration import CATALOG
from bff.sandbox.vendors import Vendors
from bff.settings import from_environment
from tests.support.scripted import HANG_UP, reply
from tests.support.serving import run_bff
from tests.support.shop import SETTINGS, SHOP_SECRET, U, expected_signed


@pytest.mark.parametrize(
    "command", [["serve"], ["sign", U], ["usage"], ["doctor"], ["calibrate", U]]
)
def test_bad_settings_end_without_a_traceback(tmp_path, command):
    (tmp_path / "other.env").write_text("BFF_SPEND_CAPP=5/day\n")
    result = run_bff(*command, "--env-file", "other.env", cwd=tmp_path)
    assert result.returncode == 1
    assert "Did you mean BFF_SPEND_CAP?" in result.stdout + result.stderr
    assert "Traceback" not in result.stderr


def test_a_named_file_must_exist(bff):
    assert "cannot be read" in bff("sign", U, "--env-file", "missing", settings=SETTINGS).stderr


def test_sign_prints_one_url_a_line_and_nothing_else(bff):
    result = bff("sign", f"{U}?asset=a b&shop=ID", f"{U}?shop=ID", settings=SETTINGS | {"BFF_X": 1})
    expected = [expected_signed(f"{U}?asset=a%20b&shop=ID"), expected_signed(f"{U}?shop=ID")]
    assert (result.exit_code, result.stdout.splitlines()) == (0, expected)


def test_sign_prints_nothing_if_a_url_is_refused(bff):
    result = bff("sign", f"{U}?shop=ID", f"{U}?shop=THEIRS", settings=SETTINGS)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "URL 2: wrong_shop" in result.stderr


def test_what_calibrate_prints_makes_sign_agree_with_the_vendor(bff):
    digest = hmac.digest(SHOP_SECRET[6:].encode(), b"BEEB77?asset=a&shop=ID", "sha1")
    signature = base64.b16encode(digest).decode().lower()[:20]
    sample = f"{U}?shop=ID&asset=a&signature={signature}"
    result = bff("calibrate", sample, settings={"SNOWCONE_SHOP_SECRET": SHOP_SECRET})
    assert (result.stdout, result.stderr) == (
        "SNOWCONE_SIGNATURE=sha1-hex-20-sorted-noslash-noprefix\n",
        "",
    )
    setting = dict([result.stdout.strip().split("=")])
    assert bff("sign", f"{U}?shop=ID&asset=a", settings=SETTINGS | setting).stdout == f"{sample}\n"


def test_calibrate_says_when_the_sample_is_ambiguous(bff):
    result = bff("calibrate", expected_signed(f"{U}?asset=a&shop=ID"), settings=SETTINGS)
    assert result.stdout == "SNOWCONE_SIGNATURE=sha256-hex\n"
    assert "cannot tell that recipe apart from sha256-hex-sorted" in result.stderr
    assert "out of order" in result.stderr


@pytest.mark.parametrize(
    ("url", "hint"),
    [
        (expected_signed(f"{U}?shop=ID", "rotated"), "current secret"),
        (f"{U}?shop=ID", "one signature"),
        (f"{U}?shop=ID&amp;signature=1", "HTML-escaped"),
        ("junk", "absolute URL"),
    ],
)
def test_calibrate_says_what_to_check(bff, url, hint):
    result = bff("calibrate", url, settings=SETTINGS)
    assert (result.exit_code, result.stdout) == (1, "")
    assert hint in result.stderr


def test_init_writes_a_private_file_once(bff):
    result = bff("init")
    written = Path(".env").read_text()
    values = dict(re.findall(r"(?m)^(\w+)=(.*)", written))
    key = values.pop("SECRET_KEY")
    assert values == {
        "IMGIX_ALLOWED_OPTIONS": "none",
        "CLOUDINARY_ALLOWED_TYPES": "image",
        "IMAGEKIT_ALLOWED_TYPES": "image",
    }
    assert key not in result.output
    assert os.stat(".env").st_mode & 0o777 == 0o600
    assert bff("doctor").exit_code == 0
    assert bff("init").exit_code == 1
    assert Path(".env").read_text() == written
    bff("init", "--env-file", "second")
    assert key not in Path("second").read_text()


def test_inits_examples_work_together_and_count_in_money(bff, api, shared_redis):
    bff("init")
    examples = dict(re.findall(r"(?m)^(?:# )?([A-Z_]+)=(.*)", Path(".env").read_text()))
    settings = {name: value or secrets.token_hex(16) for name, value in examples.items()}
    Path("apis.toml").write_text(
        f'[chat]\nkind = "http"\nbase_url = "{api.url}"\nroutes."GET /" = {{ each = "$0.01" }}'
    )
    settings |= {"IMGIX_ALLOWED_PATHS": "", "BFF_SIGNATURE_SECONDS": ""}  # these need a server
    settings |= {"BFF_STORE": shared_redis.url, "SNOWCONE_API_BASE": api.url}
    assert create_app(settings).extensions["bff"].settings.money.currency == "USD"


def test_help_lists_every_command_with_a_whole_sentence(bff):
    output = " ".join(bff("--help").stdout.split())
    for name, command in main.commands.items():
        first_sentence = " ".join(command.help.split()).partition(". ")[0].removesuffix(".")
        assert f" {name} {first_sentence}." in output


def test_init_fills_in_a_sandbox_shop(bff, monkeypatch):
    with Vendors() as vendors:
        monkeypatch.setenv("SNOWCONE_API_BASE", vendors.api.url)
        result = bff("init", "--sandbox-shop")
    values = from_environment(CATALOG).by_name
    assert "claim it at http" in result.stdout
    assert "SNOWCONE_API_KEY" not in values  # its key lacks the realtime scope
    assert values["SNOWCONE_SHOP_SECRET"] not in result.output
    assert values["SNOWCONE_SHOP_KEY"] not in result.output
    url = f"{U}?shop={values['SNOWCONE_SHOP_ID']}"
    assert bff("sign", url).stdout.strip() == expected_signed(url, values["SNOWCONE_SHOP_SECRET"])


@pytest.mark.parametrize(
    "answer",
    [
        HANG_UP,
        reply(500, b"<html>"),
        reply(200, {"shop_id": "a\nBFF_DEV=on", "shop_secret": "s", "api_key": "k"}),
    ],
    ids=["hang-up", "500", "line break"],
)
def test_init_leaves_nothing_when_no_shop_comes(bff, api, monkeypatch, answer):
    api.answer = answer
    monkeypatch.setenv("SNOWCONE_API_BASE", api.url)
    assert "Nothing was written" in bff("init", "--sandbox-shop").stderr
    assert not Path(".env").exists()


def test_init_makes_no_shop_that_it_could_not_keep(bff, api, monkeypatch):
    monkeypatch.setenv("SNOWCONE_API_BASE", api.url)
    assert bff("init", "--sandbox-shop", settings={}).exit_code == 1
    assert not api.received
