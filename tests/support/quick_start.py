"""Follows a page of the manual in an empty folder, as a reader would, but on free ports."""

import base64
import contextlib
import re
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect

from bff.sandbox.model import DESCRIPTION
from rig.machine import ROOT, free_port, is_listening, wait_until
from rig.processes import environment, kill_group, start_group

FILE_NAME = re.compile(r"(?:#|//|<!--) ([\w/.]+\.\w+)(?: -->)?\n")
# The commands that keep running, and the port that the manual gives each.
SERVERS = {
    "bff sandbox": 8100,
    "bff serve": 8000,
    "flask run": 8000,
    "npx next dev": 3000,
    "npx vite": 5173,
}
# Exact versions, so that a new release cannot break the tests.
PINNED = {
    "next@16": "next@16.5.2",
    "react@19": "react@19.3.1",
    "react-dom@19": "react-dom@19.3.1",
    "openai@6": "openai@6.49.0",
    "install vite": "install vite@8.4.5",
}
PIXEL = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJ"
    "AAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg=="
)


class QuickStart:
    """One page, with its ports replaced. A block whose first line names a file is that file."""

    def __init__(self, path, folder):
        self._folder = folder
        self.ports = {port: free_port() for port in set(SERVERS.values())}
        text = (ROOT / path).read_text("utf-8").replace("/path/to/sign-gateway", f"'{ROOT}'")
        text = text.replace(" --port 8000", "")
        for usual, free in self.ports.items():
            text = re.sub(rf":{usual}\b", f":{free}", text)
        self.text = text
        self.blocks = re.findall(r"(?s)```(\w+)\n(.*?)```", text)
        self._variables = environment(
            {
                "GATEWAY_URL": f"http://127.0.0.1:{self.ports[8000]}",
                "NEXT_TELEMETRY_DISABLED": "1",
            }
        )
        self._variables["PATH"] = f"{Path(sys.executable).parent}:{self._variables['PATH']}"

    @property
    def address(self):
        """What the page tells its reader to open."""
        return re.search(r"Open <(.*?)>", self.text)[1]

    @contextlib.contextmanager
    def followed(self):
        """Saves the files and runs the commands, but those that install the package or use make."""
        with contextlib.ExitStack() as servers:
            for language, code in self.blocks:
                if named := FILE_NAME.match(code):
                    file = self._folder / named[1]
                    file.parent.mkdir(exist_ok=True)
                    file.write_text(code, "utf-8")
                elif language == "sh":
                    for line in code.splitlines():
                        if not line.startswith(("pip install", "make ")):
                            self._run(line, servers)
            yield self

    def _run(self, line, servers):
        server = next((command for command in SERVERS if command in line), None)
        if not server:
            for written, pinned in PINNED.items():
                line = line.replace(written, pinned)
            # With the developer's own environment, which says where npm's registry is.
            done = subprocess.run(
                line, shell=True, cwd=self._folder, capture_output=True, text=True, timeout=900
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return
        port = self.ports[SERVERS[server]]
        # Next.js would listen on every interface, and Vite perhaps only on ::1.
        host = {"npx next dev": " --hostname localhost", "npx vite": " --host 127.0.0.1"}
        line = line.replace(server, f"{server} --port {port}{host.get(server, '')}")
        log = self._folder.parent / f"{port}.log"
        process = start_group(["sh", "-c", line], log=log, cwd=self._folder, env=self._variables)
        servers.callback(kill_group, process)

        def is_ready():
            assert process.poll() is None, log.read_text()
            return is_listening(port) and (server != "bff sandbox" or "Ctrl-C" in log.read_text())

        wait_until(is_ready, line, saw=log.read_text)


def see_upload_and_chat(page, address):
    """Does what every quick start promises: a signed image, an upload, and a chat that runs out."""
    page.goto(address)
    shows = "text => [...document.images].some(i => i.naturalWidth && i.currentSrc.match(text))"
    page.wait_for_function(shows, arg="peaks.*&signature=")

    picture = {"name": "mine.png", "mimeType": "image/png", "buffer": base64.b64decode(PIXEL)}
    page.get_by_label("Your picture").set_input_files(picture)
    page.wait_for_function(shows, arg="uploads.*&signature=")
    assert PIXEL in page.request.get(page.get_by_alt_text("A tee").get_attribute("src")).text()

    for calls in (1, 2, 3):
        assert ask(page) == 200
        wait_until(lambda n=calls: spent(page) == f"0.0{n}", "the call to be settled")
        expect(page.locator("output")).to_have_text(DESCRIPTION)
    assert ask(page) == 429
    expect(page.locator("output")).to_contain_text("Your budget for the day")


def ask(page):
    with page.expect_response("**/chat/completions") as reply:
        page.get_by_role("button", name="Ask").click()
    return reply.value.status


def spent(page):
    return page.evaluate("async () => (await (await fetch('/api/usage')).json()).money.today")
