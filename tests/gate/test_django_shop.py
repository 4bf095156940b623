"""The example's real Django, with its own login, and the manual's settings."""

import os
import re
import subprocess
import sys

import pytest
import requests

from rig.machine import ROOT, free_port
from rig.processes import environment
from tests.deploy.listening import listening
from tests.support.shop import outcome

SHOP = [sys.executable, ROOT / "examples/django_shop/shop.py"]
PASSWORD = os.urandom(8).hex()
SET_UP = f"""
from django.contrib.auth.models import User
from django.core.management import call_command
call_command("migrate")
User.objects.create_user("shopper", password="{PASSWORD}").groups.create(name="pro")
"""


@pytest.fixture
def shop():
    port = free_port()
    env = environment({"DJANGO_SECRET_KEY": os.urandom(32).hex(), "SNOWCONE_SHOP_ID": "ID"})
    subprocess.run([*SHOP, "shell", "-c", SET_UP], env=env, check=True)
    with listening([*SHOP, "runserver", "--noreload", port], port=port, env=env) as url:
        yield url


def settings_from_manual(shop):
    blocks = re.findall(r"(?s)```ini\n(.*?)```", (ROOT / "examples/README.md").read_text("utf-8"))
    [block] = [block for block in blocks if "sessionid" in block]
    return dict(line.split("=") for line in block.replace("http://127.0.0.1:3000", shop).split())


def test_djangos_login_passes_the_gate_until_its_logout(shop, client_for, api, clock):
    settings = settings_from_manual(shop)
    gateway = client_for(**settings, BFF_BUDGET_PRO="9/day", SNOWCONE_API_BASE=api.url)
    with requests.Session() as browser:
        browser.trust_env = False

        def submit(path, **fields):
            token = {"csrfmiddlewaretoken": browser.cookies["csrftoken"]}
            return browser.post(shop + path, fields | token, timeout=60)

        def generate():
            for name, value in browser.cookies.items():
                gateway.set_cookie(name, value)  # kept after a logout, as a thief would
            return outcome(gateway.post("/api/generate", json={}, headers={"Origin": shop}))

        browser.get(f"{shop}/sign-in", timeout=60)
        gateway.set_cookie("sessionid", "made-up-0123456789")
        submit("/sign-in", username="shopper", password="a guess")
        assert generate() == (401, "login_required")

        assert "Sign out" in submit("/sign-in", username="shopper", password=PASSWORD).text
        assert generate() == (200, None)
        usage = gateway.get("/api/usage").json
        assert (usage["caller"], usage["tier"], usage["creditsLeft"]) == ("user:1", "pro", 8)

        assert "Sign in" in submit("/sign-out").text
        clock.advance(30)
        assert generate() == (401, "login_required")
        assert len(api.received) == 1
