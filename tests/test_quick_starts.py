"""The README's examples and the Flask quick start, run as written against `bff sandbox`."""

import itertools

import pytest

from tests.support.browser import browser, page
from tests.support.quick_start import QuickStart, ask, see_upload_and_chat

__all__ = ["browser", "page"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "shop").mkdir()
    return tmp_path / "shop"


def test_the_readmes_examples_print_what_it_shows(folder, capsys, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with QuickStart("README.md", folder).followed() as readme:
        examples = [
            (code, output)
            for (language, code), (next_language, output) in itertools.pairwise(readme.blocks)
            if (language, next_language) == ("python", "text")
        ]
        assert len(examples) == 2
        namespace = {}
        for code, output in examples:
            exec(code, namespace)
            assert capsys.readouterr().out == output


def test_the_flask_quick_start_works_for_a_guest_and_then_a_user(folder, page):
    with QuickStart("docs/start/flask.md", folder).followed() as start:
        see_upload_and_chat(page, start.address)
        with page.expect_event("load"):
            page.get_by_role("button", name="Sign in").click()
        assert ask(page) == 200
