"""OpenAI's package in Chromium, with the dummy key and `gatewayFetch`."""

from pathlib import Path

from flask import send_from_directory

from bff.sandbox.model import DESCRIPTION
from rig.node import installed
from tests.browser.site import Site
from tests.support.browser import browser, page

__all__ = ["browser", "page"]

CHAT_UNTIL_REFUSED = """async () => {
  const { default: OpenAI } = await import("/openai/index.mjs");
  const openai = new OpenAI({
    baseURL: `${location.origin}/api/proxy/chat`,
    apiKey: "unused",
    fetch: bff.gatewayFetch,
    dangerouslyAllowBrowser: true,
  });
  const ask = { model: "small-model", messages: [{ role: "user", content: "Describe it." }] };
  let streamed = "";
  for await (const chunk of await openai.chat.completions.create({ ...ask, stream: true })) {
    streamed += chunk.choices[0].delta.content ?? "";
  }
  const plain = (await openai.chat.completions.create(ask)).choices[0].message.content;
  return [streamed, plain, await openai.chat.completions.create(ask).catch(({ code }) => code)];
}"""


def test_a_new_guest_chats_after_one_challenge(page, vendors, tmp_path):
    package = installed(Path(__file__).with_name("node")) / "node_modules/openai"
    with Site(vendors, tmp_path).running() as site:
        site.start(**vendors.api_settings(tmp_path / "apis.toml"), BFF_BUDGET_GUEST="4/day")
        site.app.get("/openai/<path:name>")(lambda name: send_from_directory(package, name))
        seen = site.open(page).evaluate(CHAT_UNTIL_REFUSED)
    assert seen == [DESCRIPTION, DESCRIPTION, "budget_exceeded"]
    assert (vendors.turnstile.solved, len(vendors.openai.bills)) == (1, 2)
