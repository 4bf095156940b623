"""The `http` kind: any API at a flat price, or a route of the shop's own in any language."""

import logging
import re
import string
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from urllib.parse import quote, urlencode

from werkzeug import Response
from werkzeug.exceptions import MethodNotAllowed

from bff.billing.hold import Hold
from bff.body import MAX_PAID_BYTES, invalid, read_bytes
from bff.caller import Caller
from bff.context import RequestContext
from bff.finding import Finding, warning
from bff.log import log_event
from bff.settings.gateway import Settings
from bff.vendors.ai.config import ProviderConfig, is_free_header
from bff.vendors.ai.provider import METHODS, Provider
from bff.vendors.ai.refusals import no_such_path
from bff.vendors.ai.relay import Call
from bff.vendors.ai.schema import not_allowed

_ROUTE = re.compile(rf"({'|'.join(METHODS)}) (?=/)(/(?!\.\.?(/|$))[\w.~:@-]+)*/?", re.ASCII)
_UNESCAPED = string.punctuation.replace("%", "")


class Http(Provider):
    """Proxies the listed routes of any API, with bodies of any type."""

    def __init__(self, config: ProviderConfig, settings: Settings) -> None:
        super().__init__(config, settings)
        self.prices = config.prices("routes", _route, example="POST /remove-background")
        self._key_header = config.text("key_header", _header_name)
        if config.has("key_header") and not config.has("key"):
            config.complain("key_header", "needs `key`")
        self.policy = replace(self.policy, delegates=config.flag("delegate"))
        if self.policy.delegates and self.server_only:
            config.complain("server_only", "cannot go with `delegate`, since no one could call it")

    def key_headers(self, key: str) -> dict[str, str]:
        return {self._key_header: key} if self._key_header else {"Authorization": f"Bearer {key}"}

    def check(self) -> Iterator[Finding]:
        if not self.key:
            yield warning(
                f"[{self.name}] has no key, so whoever can reach its base_url can skip the gate.",
                "Give it a `key`, and have the API refuse requests without it.",
            )

    def serve(self, context: RequestContext) -> Response:
        path = f"/{context.subpath}"
        methods = [method for method in METHODS if f"{method} {path}" in self.prices]
        if not methods:
            raise no_such_path(", ".join(self.prices))
        if context.request.method not in methods:
            advice = f"Use {' or '.join(methods)} on this route."
            raise MethodNotAllowed([*methods, "OPTIONS"], advice)
        return self.pay(context, partial(self._call, context.request.method, path))

    def _call(self, method: str, path: str, context: RequestContext, caller: Caller) -> Call:
        url = self.base_url + path + self._query(context)
        headers = {
            "Accept": "*/*",
            "BFF-Caller": quote(caller.id, _UNESCAPED),
            "BFF-Tier": quote(caller.tier, _UNESCAPED, errors="replace"),
        }
        sent = read_bytes(context.request, MAX_PAID_BYTES)  # a GET's too, for its Idempotency-Key
        body = None if method == "GET" else sent
        if body is not None:
            headers["Content-Type"] = context.request.content_type or "application/octet-stream"
            if not re.fullmatch("[!-~][ -~]{0,255}", headers["Content-Type"]):
                raise invalid("The Content-Type must be ASCII, of 256 characters at most.")
        credits = self.prices[f"{method} {path}"].most(0, 0, 1)
        secrets = []
        if self.policy.delegates:
            token = self.services.gate.tokens.issue(caller, context.address, seconds=self._seconds)
            headers["BFF-Token"] = token
            secrets.append(token)
        on_head = partial(self._settle, context)
        return Call(method, url, body, credits, headers, on_head=on_head, secrets=secrets)

    def _query(self, context: RequestContext) -> str:
        if not context.request.query_string.isascii():
            raise invalid("The query must be percent-encoded.")
        parameters = list(context.request.args.items(multi=True))
        for name, _ in parameters:
            if name not in self.listed:
                raise not_allowed("A parameter in the query", name)
        return f"?{urlencode(parameters)}" if parameters else ""

    def _settle(self, context: RequestContext, headers: Mapping[str, str], hold: Hold) -> None:
        """Charge what BFF-Credits states, which may lower the route's price but not raise it."""
        stated = headers.get("BFF-Credits")
        if stated is None:
            return
        money, is_bare = self.money, re.fullmatch(r"\s*[0-9]{1,10}\s*", stated)
        try:
            credits = money.price_at_run_time(int(stated) if is_bare else stated)
            if credits > hold.credits:
                raise ValueError(f"It may be the route's {money.show(hold.credits)} at most.")
        except ValueError as error:
            hold.is_estimate = True
            message = f"BFF-Credits is not valid, so the hold stands. {error}"
            log_event(logging.ERROR, "bad_price", **context.log_fields, message=message)
        else:
            hold.settle(credits)


def _route(name: str) -> str:
    if not _ROUTE.fullmatch(name):
        raise ValueError('must be a method and an exact path, such as "POST /remove-background"')
    return name


def _header_name(name: str) -> str:
    if not is_free_header(name):
        raise ValueError("must be the name of a header for the key, such as X-Api-Key")
    return name
