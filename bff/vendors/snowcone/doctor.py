"""What `bff doctor` checks of a Snowcone shop. No call here is billed."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from bff.billing.prices import PriceList
from bff.errors import UrlError
from bff.finding import Finding, failure, ok, warning
from bff.signing.signer import Signer
from bff.upstream.api import ApiFailure
from bff.upstream.http import CallError, HttpClient
from bff.vendors.snowcone.api import Grant, SnowconeApi
from bff.vendors.snowcone.mockup import get_mockup_url
from bff.vendors.snowcone.recipe import SECRET_PREFIX
from bff.vendors.snowcone.settings import Shop

EDGE_SECONDS = 15
MIN_SIGNATURE_LENGTH = 16
SAMPLE_PRODUCT = "BEEB77"
ALPHABET_SPECIFIC_SIGNATURE = re.compile("&signature=.*([_-]|%2[BF])")

UNSIGNED = failure(
    "The URL is unsigned: the edge says Missing required signature.",
    "If your server builds it, pass `secret` to get_mockup_url or use the `signed` filter. "
    "If the page builds it, put it through bffSigner or data-sign-src.",
)
CHECK_THE_SECRET = (
    "SNOWCONE_SHOP_SECRET must be the shop's current secret: copy it again after a rotation. "
    "If it is, run `bff calibrate` on a URL that the vendor signed, to find SNOWCONE_SIGNATURE."
)


def check(shop: Shop) -> Iterator[Finding]:
    """Check the prices, the recipe and the secret, offline."""
    if shop.generate_key:
        yield from _check_prices(shop.prices)
    if shop.recipe.length and shop.recipe.length < MIN_SIGNATURE_LENGTH:
        yield warning(
            "SNOWCONE_SIGNATURE is short enough to guess.", "Confirm it with `bff calibrate`."
        )
    if shop.secret and not shop.secret.startswith(SECRET_PREFIX):
        yield warning(
            f"SNOWCONE_SHOP_SECRET does not start with {SECRET_PREFIX}.",
            "Check that it is the shop's signing secret, and not an API key.",
        )


def check_live(shop: Shop, http: HttpClient, url: str | None) -> Iterator[Finding]:
    """Try a signed and an unsigned mockup at the edge, and ask the API for a grant."""
    if shop.scheme:
        try:
            yield from _check_edge(_signed_sample(shop, url), http)
        except CallError as error:
            yield failure(
                f"The image edge cannot be reached: {error}.",
                "Check SNOWCONE_IMAGE_BASE and this machine's network.",
            )
    if shop.can_grant:
        yield _check_grant(shop, http)
    if shop.generate_key:
        yield ok("The generation key was not tried, since that call is billed.")


def _check_prices(prices: PriceList) -> Iterator[Finding]:
    if prices.fields is None:
        yield warning(
            "Generate forwards any field at no extra price, though a reference image costs more.",
            "List what may be sent in BFF_GENERATE_FIELDS, such as prompt,model.",
        )
    may_name_a_model = prices.fields is None or "model" in prices.fields
    if may_name_a_model and prices.models is None:
        yield warning(
            "Callers can choose any model, and each costs 1 credit.",
            "List the models in BFF_GENERATE_PRICES, such as default=1,some-model=5.",
        )
    if not may_name_a_model and prices.models and "default" not in prices.models:
        yield failure(
            "Every generate call is refused: it must name a model, and may not.",
            "Add model to BFF_GENERATE_FIELDS, or default=1 to BFF_GENERATE_PRICES.",
        )


def sample_url(shop: Shop, width: int = 400) -> str:
    asset = f"https://{shop.id}.storage.snowcone.app/sample.png"
    return get_mockup_url(
        asset, SAMPLE_PRODUCT, shop=shop.id or "", base=shop.image_origins[0], width=width
    )


def _signed_sample(shop: Shop, url: str | None) -> str:
    # With no allow-list of sources, which our own sample would not be on.
    sign = Signer(filter(None, [replace(shop, sources=None).scheme])).sign
    with suppress(UrlError):
        return sign((url or "").partition("#")[0])
    # Out of alphabetical order, so that an edge which sorts the query shows itself. Then one
    # whose signature, if it is base64, has a character on which the two alphabets differ.
    samples = [sign(f"{sample_url(shop, width)}&aspect=2%3A3") for width in range(400, 500)]
    return next(filter(ALPHABET_SPECIFIC_SIGNATURE.search, samples), samples[0])


def _check_edge(signed: str, http: HttpClient) -> Iterator[Finding]:
    reply = http.send("GET", signed, timeout=EDGE_SECONDS)
    if reply.status == 302:
        yield ok("The edge answers a signed URL with 302.")
    elif b"Invalid signature" in reply.body:
        yield failure("The edge answers our signed URL with Invalid signature.", CHECK_THE_SECRET)
    elif b"Missing required signature" in reply.body:
        yield failure(
            "The edge answers our signed URL with Missing required signature.",
            "Something on the way drops the signature parameter. Have any CDN or proxy at "
            "SNOWCONE_IMAGE_BASE pass the whole query on.",
        )
    else:
        yield failure(
            f"The edge answers a signed URL with {reply.status}, not 302.",
            "Check SNOWCONE_SHOP_ID and SNOWCONE_IMAGE_BASE, or give --url a mockup of yours.",
        )

    status = http.send("GET", signed.rpartition("&signature=")[0], timeout=EDGE_SECONDS).status
    if status == 403:
        yield ok("The edge answers an unsigned URL with 403: the shop is locked.")
    elif status < 400:
        yield failure(
            "The shop is not locked: an unsigned URL renders, so anyone can go round the gate, and "
            "nothing proves our signatures right.",
            "Turn on require_signed_urls in the Snowcone dashboard, then run this again.",
        )
    else:
        yield warning(f"The edge answers an unsigned URL with {status}: the lock is unconfirmed.")


def _check_grant(shop: Shop, http: HttpClient) -> Finding:
    broken = "Realtime will not connect"
    try:
        result = SnowconeApi(shop, http=http).grant(log_fields={})
    except ApiFailure as error:
        if error.code != "upstream_auth":
            return failure(f"{broken}: {error.cause}.", "Check SNOWCONE_API_BASE, or try later.")
        return failure(
            f"{broken}: the API refuses a grant "
            + ("by SNOWCONE_API_KEY." if shop.grant_key else "signed with the shop secret."),
            "Set SNOWCONE_API_KEY to a current key that has the mockups:realtime scope.",
        )
    if isinstance(result, Grant):
        return ok("The API issues a realtime grant.")
    fix = "Check SNOWCONE_SHOP_ID and SNOWCONE_API_BASE."
    if result.status == 429:
        fix = "The shop is over its quota. Wait, or raise the quota with Snowcone."
    return failure(f"{broken}: the API answers a grant with {result.status}.", fix)
