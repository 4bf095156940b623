"""All the stand-ins together, with fresh secrets, on free loopback ports."""

import secrets
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from string import Template
from typing import Self

from bff.sandbox.anthropic import Anthropic
from bff.sandbox.api import GENERATE_SCOPE, REALTIME_SCOPE, Api
from bff.sandbox.bucket import Bucket
from bff.sandbox.edge import Edge
from bff.sandbox.fal import Fal
from bff.sandbox.openai import OpenAi
from bff.sandbox.realtime import Realtime
from bff.sandbox.turnstile import SCRIPT_PATH, VERIFY_PATH, Turnstile

SHOP_ID = "demoShop01"
# A guest's share of this cap is 0.05 USD a day, and a user's 0.50.
SPENDING = {"BFF_SPEND_CAP": "10 USD/day", "BFF_GENERATE_PRICES": "default=0.01 USD"}


class Vendors:
    """Runs the stand-ins for the length of a `with` block.

    Changing an attribute of one, say `edge.secret`, breaks it as a change in the vendor's
    dashboard would: `settings()` goes on giving the credentials that were first issued.
    """

    def __init__(self, token_hex: Callable[[int], str] = secrets.token_hex) -> None:
        shop_secret = f"scsec_{token_hex(24)}"
        shop_key, api_key = f"sk_{token_hex(20)}", f"sk_{token_hex(20)}"
        self.edge = Edge(shop_id=SHOP_ID, secret=shop_secret)
        self.realtime = Realtime()
        self.api = Api(
            shop_id=SHOP_ID,
            secret=shop_secret,
            keys={shop_key: {GENERATE_SCOPE}, api_key: {GENERATE_SCOPE, REALTIME_SCOPE}},
            realtime=self.realtime,
        )
        self.turnstile = Turnstile(site_key=f"0x{token_hex(11)}", secret=f"0x{token_hex(17)}")
        self.openai = OpenAi(key=f"sk-{token_hex(20)}")
        self.anthropic = Anthropic(key=f"sk-ant-{token_hex(20)}")
        self.fal = Fal(key=f"{token_hex(8)}:{token_hex(16)}")
        # The sandbox's keys come from a fixed sequence, so a new stand-in must draw its own last.
        self.bucket = Bucket(access_key_id=token_hex(10).upper(), secret_access_key=token_hex(20))
        self.edge.find_picture = self.realtime.find_picture = self.bucket.data_url_of
        self._api_keys = {
            "OPENAI_API_KEY": self.openai.key,
            "ANTHROPIC_API_KEY": self.anthropic.key,
            "FAL_KEY": self.fal.key,
        }
        self._bucket_keys = {
            "BFF_UPLOAD_ACCESS_KEY_ID": self.bucket.access_key_id,
            "BFF_UPLOAD_SECRET_ACCESS_KEY": self.bucket.secret_access_key,
        }
        self._credentials = {
            "SNOWCONE_SHOP_ID": SHOP_ID,
            "SNOWCONE_SHOP_SECRET": shop_secret,
            "SNOWCONE_SHOP_KEY": shop_key,
            "SNOWCONE_API_KEY": api_key,
            "TURNSTILE_SITE_KEY": self.turnstile.site_key,
            "TURNSTILE_SECRET_KEY": self.turnstile.secret,
        }

    def settings(self) -> dict[str, str]:
        """The gateway settings that point at the running stand-ins."""
        return {
            **self._credentials,
            "SNOWCONE_IMAGE_BASE": self.edge.url,
            "SNOWCONE_API_BASE": self.api.url,
            "SNOWCONE_REALTIME_URL": self.realtime.url,
            "TURNSTILE_VERIFY_URL": self.turnstile.url + VERIFY_PATH,
            "TURNSTILE_SCRIPT_URL": self.turnstile.url + SCRIPT_PATH,
        }

    def upload_settings(self) -> dict[str, str]:
        """The settings that switch uploads on, to the stand-in bucket."""
        return {"BFF_UPLOAD_BUCKET_URL": self.bucket.bucket_url, **self._bucket_keys}

    def api_settings(self, file: Path, prefix: str = "") -> dict[str, str]:
        """The settings that add the other paid APIs, with `prefix` on the names of their keys.

        Their tables are written to `file`. They are priced in money, and a credit is a cent.
        """
        tables = Template(Path(__file__).with_name("apis.toml").read_text("utf-8"))
        urls = {"openai": self.openai.url, "anthropic": self.anthropic.url, "fal": self.fal.url}
        file.write_text(tables.substitute(urls, prefix=prefix), "utf-8")
        keys = {prefix + name: key for name, key in self._api_keys.items()}
        return {"BFF_APIS": str(file), **keys, "BFF_CREDIT_VALUE": "0.01 USD"}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            paid = (self.openai, self.anthropic, self.fal)
            for service in (self.edge, self.realtime, self.api, self.turnstile, self.bucket, *paid):
                stack.enter_context(service.running())
            self._running = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()
