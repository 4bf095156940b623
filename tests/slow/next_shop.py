"""The Next.js example, built as a user would build it, under the settings in its guide."""

import contextlib
import os
import re
import secrets
import shutil
import subprocess

from rig.machine import ROOT, free_port, is_listening, program, wait_until
from rig.processes import environment, kill_group, start_group
from tests.support.serving import Server, run_bff

EXAMPLE = ROOT / "examples/next_shop"
GUIDE = (ROOT / "docs/guides/nextjs.md").read_text("utf-8")
LEFT_BY_A_RUN = ("node_modules", ".next", ".env", "instance")
PASSWORD = "a password"
# Added to the example, so that the one build also tries `gatewayRewrites`, under /rewritten.
REWRITES = """
import { gatewayRewrites } from "sign-gateway/next";
import config from "./example.config.js";

const moved = (rewrite) => ({ ...rewrite, source: `/rewritten${rewrite.source}` });
export default { ...config, rewrites: async () => gatewayRewrites().map(moved) };
"""


class NextShop:
    """A build fixes the gateway's address, so every gateway that it starts has the same port."""

    def __init__(self, directory, vendors):
        self._npm, self._vendors = program("npm"), vendors
        self.folder = directory / "shop"
        self.port, self._gateway_port = free_port(), free_port()
        self.url = f"http://localhost:{self.port}"
        self._keys = {"SECRET_KEY": secrets.token_hex(), "JWT_SECRET": secrets.token_hex()}
        self.route_key = secrets.token_hex()
        self._variables = {
            "GATEWAY_URL": f"http://127.0.0.1:{self._gateway_port}",
            "NEXT_TELEMETRY_DISABLED": "1",
        }

    def build(self):
        """From the packed tarball, with no secret set and no gateway running."""
        shutil.copytree(EXAMPLE, self.folder, ignore=shutil.ignore_patterns(*LEFT_BY_A_RUN))
        (self.folder / "next.config.js").rename(self.folder / "example.config.js")
        (self.folder / "next.config.js").write_text(REWRITES)
        tarball = self._run_npm("pack", "--silent", ROOT / "static/client").strip()
        self._run_npm("install", "--no-audit", "--no-fund", "--prefer-offline", f"./{tarball}")
        self._run_npm("run", "build")

    def guide(self, stage):
        """The gateway's settings for "development" or "production", moved to this machine."""
        block = re.search(rf"(?s)## Settings for {stage}.*?```ini\n(.*?)```", GUIDE)[1]
        block = block.replace(":3000", f":{self.port}")
        block = block.replace("shop.example", "localhost,127.0.0.1")
        return dict(line.split("=", 1) for line in block.splitlines())

    def chat_settings(self, directory):
        """The gateway's settings for the example's own apis.toml, moved to this machine."""
        tables = (EXAMPLE / "apis.toml").read_text("utf-8")
        tables = tables.replace("localhost:3000", f"127.0.0.1:{self.port}")
        tables = tables.replace("http://127.0.0.1:8100/openai", self._vendors.openai.url)
        (directory / "example-apis.toml").write_text(tables, "utf-8")
        return {
            "BFF_APIS": directory / "example-apis.toml",
            "BFF_SPEND_CAP": "5 USD/day",
            "BFF_CREDIT_VALUE": "0.0001 USD",
            "BFF_GENERATE_PRICES": "default=0.005 USD",
            "SANDBOX_OPENAI_API_KEY": self._vendors.openai.key,
            "SHOP_ROUTE_KEY": self.route_key,
        }

    def gateway(self, directory, settings):
        settings = self._settings(directory, settings)
        return Server(directory, settings, port=self._gateway_port)

    def doctor(self, directory, settings, url):
        settings = self._settings(directory, settings)
        return run_bff("doctor", "--gateway", url, cwd=directory, settings=settings)

    @contextlib.contextmanager
    def started(self, public_url, **extra):
        shop = self._vendors.settings()
        variables = self._variables | {
            "PORT": self.port,
            "AUTH_URL": public_url,
            "AUTH_SECRET": secrets.token_hex(),
            "JWT_SECRET": self._keys["JWT_SECRET"],
            "SHOPPER_PASSWORD": PASSWORD,
            "SHOP_ROUTE_KEY": self.route_key,
            **extra,
            **{name: shop[name] for name in ("SNOWCONE_SHOP_ID", "SNOWCONE_IMAGE_BASE")},
        }
        log = self.folder / "next.log"
        command = [self._npm, "start"]
        process = start_group(command, log=log, cwd=self.folder, env=environment(variables))
        try:
            wait_until(lambda: is_listening(self.port), "next start", saw=log.read_text)
            yield
        finally:
            kill_group(process)
            wait_until(lambda: not is_listening(self.port), "Next.js to stop")

    def _settings(self, directory, settings):
        apis = self._vendors.api_settings(directory / "apis.toml")
        return self._vendors.settings() | apis | self._keys | settings

    def _run_npm(self, *arguments):
        finished = subprocess.run(
            [self._npm, *arguments],
            cwd=self.folder,
            env=os.environ | self._variables,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert finished.returncode == 0, finished.stdout + finished.stderr
        return finished.stdout
