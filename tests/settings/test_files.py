"""Settings as people really save them."""

import codecs
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bff.configuration import CATALOG
from bff.settings import from_environment

CLEAN = "SECRET_KEY=cl\xe9-one\nBFF_SPEND_CAP=5/day;9/month\n"
EXPECTED = {"SECRET_KEY": "cl\xe9-one", "BFF_SPEND_CAP": "5/day;9/month"}


def read(data, config=None):
    Path(".env").write_bytes(data if isinstance(data, bytes) else data.encode())
    return from_environment(CATALOG, config=config)


SAVED_AS = {
    "BOM": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "PowerShell": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page in a comment": "# r\xe9glages\n".encode("cp1252") + CLEAN.encode(),
    "two files joined": CLEAN.replace("\nBFF", "\n\ufeffBFF"),
    "no last line break": CLEAN.strip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "export and quotes": "export SECRET_KEY='cl\xe9-one'\n BFF_SPEND_CAP = \"5/day;9/month\" #c",
    "padding": "\n\nSECRET_KEY\t=\xa0cl\xe9-one\u200b  \nBFF_SPEND_CAP=5/day;9/month\n",
    "lower case": CLEAN.lower(),
    "empty values": CLEAN + "JWT_SECRET=\nREDIS_URL= # later\nBFF_DEV=''\n",
    "other programs' lines": CLEAN + "DB=x\nJWT_ALGORITHM=HS256\nBFF_SERVICE_PORT=80\nDEBUG\n",
}


@pytest.mark.parametrize("data", SAVED_AS.values(), ids=SAVED_AS)
def test_gives_the_same_settings_as_a_clean_file(data):
    values = read(data)
    assert (values.by_name, values.problems, values.warnings) == (EXPECTED, [], [])


@pytest.mark.parametrize("secret", ["a$b", "a${HOME}b", "$(id)", "a#b", "#ab", "a=b==", "a\\b"])
@pytest.mark.parametrize("quote", ["", "'"])
def test_a_secret_is_kept_as_written(secret, quote):
    assert read(f"SECRET_KEY={quote}{secret}{quote}\n").by_name == {"SECRET_KEY": secret}


@pytest.mark.parametrize(
    ("data", "hint"),
    [
        ("SECRET_KEY=hunter2\xe9".encode("cp1252"), "line 1: the value is not UTF-8"),
        ("A=1\n\n\nSECRET_KEY: hunter2\n", "line 4, is not NAME=value"),
        ("A=1\r\n\r\nSECRET_KEY='hunter2\r\n", "line 3, is not NAME=value"),
        ("$env:SECRET_KEY='hunter2'\n", "line 1, is not NAME=value"),
        ("SECRET_KEY\n", "line 1, is not NAME=value"),
        (b"A=1\n" + "SECRET_KEY=hunter2".encode("utf-16-le"), "save it as UTF-8"),
        ("#" * 2_000_000, "larger than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_ambiguous_is_named_but_not_quoted(data, hint):
    [problem] = read(data).problems
    assert hint in problem
    assert "hunter2" not in problem


def test_a_repeated_name_draws_a_warning():
    values = read("BFF_SPEND_CAP=5/day\nBFF_SPEND_CAP=500/day\n")
    assert values.by_name == {"BFF_SPEND_CAP": "500/day"}
    assert "line 2" in values.warnings[0]


def test_config_beats_the_environment_beats_the_file(monkeypatch):
    for name, value in (("JWT_ISSUER", "env"), ("JWT_COOKIE", "env"), ("JWT_AUDIENCE", "")):
        monkeypatch.setenv(name, value)
    text = "JWT_ISSUER=file\nJWT_COOKIE=file\nJWT_AUDIENCE=file\n"
    values = read(text, {"JWT_ISSUER": "config", "JWT_COOKIE": None})
    assert values.by_name == {"JWT_ISSUER": "config", "JWT_COOKIE": "env", "JWT_AUDIENCE": "file"}


@pytest.mark.parametrize(
    "data", [b"key\n", b"key\r\n", "key\r\n".encode("utf-16"), b"\xef\xbb\xbfkey"]
)
def test_secret_files_and_variables_are_trimmed(monkeypatch, data):
    Path("secret").write_bytes(data)
    monkeypatch.setenv("SECRET_KEY_FILE", "secret")
    monkeypatch.setenv("SNOWCONE_SHOP_KEY", "key\n")
    assert read("SECRET_KEY=overridden").by_name == {
        "SECRET_KEY": "key",
        "SNOWCONE_SHOP_KEY": "key",
    }


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("SECRET_KEY_FILE=missing", "SECRET_KEY_FILE cannot be read"),
        ("SECRET_KEY_FILE=.", "SECRET_KEY_FILE cannot be read"),
        ("SECRET_KEY_FILE=empty", "SECRET_KEY_FILE is empty"),
        ("SECRET_KEY_FILE=empty\nSECRET_KEY=a", "both set"),
    ],
)
def test_bad_secret_files(text, hint):
    Path("empty").write_text("\n")
    assert hint in read(text).problems[0]


@given(
    st.binary(max_size=40) | st.text("SECRT_KY='\"\\#\n\r ", max_size=30).map("SECRET_KEY{}".format)
)
def test_no_file_causes_a_crash(data):
    values = read(data)
    assert set(values.by_name) <= {"SECRET_KEY"}
