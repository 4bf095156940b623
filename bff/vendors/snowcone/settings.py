"""A Snowcone shop's settings."""

from dataclasses import dataclass
from functools import partial

from bff.billing.prices import PriceList, parse_prices
from bff.settings import Reader, Setting, parsers
from bff.signing.bounds import DEFAULT_MAX_SIDE
from bff.signing.sources import AllowedSources, parse_sources
from bff.vendors.snowcone.recipe import Recipe
from bff.vendors.snowcone.scheme import IMAGE_BASE, Snowcone

SETTINGS = (
    Setting("SNOWCONE_SHOP_ID"),
    Setting("SNOWCONE_SHOP_SECRET", secret=True),
    Setting("SNOWCONE_SHOP_KEY", secret=True),
    Setting("SNOWCONE_API_KEY", secret=True),
    Setting("SNOWCONE_IMAGE_BASE", IMAGE_BASE),
    Setting("SNOWCONE_API_BASE", "https://api.snowcone.app"),
    Setting("SNOWCONE_REALTIME_URL", "wss://cdn.snowcone.app/realtime"),
    Setting("SNOWCONE_SIGNATURE", "sha256-hex"),
    Setting("SNOWCONE_ALLOWED_SOURCES"),
    Setting("BFF_GENERATE_PRICES"),
    Setting("BFF_GENERATE_FIELDS"),
    Setting("BFF_GRANT_PRICE", "0"),
)


@dataclass(frozen=True, repr=False)
class Shop:
    """One shop's credentials, addresses and prices."""

    id: str | None
    secret: str | None
    generate_key: str | None
    grant_key: str | None
    image_origins: tuple[str, ...]
    api_base: str
    realtime_url: str
    recipe: Recipe
    sources: AllowedSources | None
    prices: PriceList
    grant_price: int = 0
    max_side: int = DEFAULT_MAX_SIDE

    @property
    def can_grant(self) -> bool:
        return bool(self.grant_key or self.secret)

    @property
    def scheme(self) -> Snowcone | None:
        if not (self.id and self.secret):
            return None
        return Snowcone(
            shop=self.id,
            secret=self.secret,
            origins=self.image_origins,
            recipe=self.recipe,
            sources=self.sources,
            max_side=self.max_side,
        )


def read_shop(read: Reader) -> Shop:
    read.require("SNOWCONE_SHOP_ID", when=["SNOWCONE_API_KEY", "SNOWCONE_SHOP_SECRET"])
    credentials = ("SNOWCONE_SHOP_SECRET", "SNOWCONE_SHOP_KEY", "SNOWCONE_API_KEY")
    if read.has("SNOWCONE_SHOP_ID") and not read.has(*credentials):
        read.problems.append("SNOWCONE_SHOP_SECRET must be set, since SNOWCONE_SHOP_ID is.")
    api_key = read.optional("SNOWCONE_API_KEY", parsers.token)

    def prices(name: str, bare: int | None = None) -> dict[str, int] | None:
        return read.listed(name, partial(parse_prices, money=read.money, setting=name, bare=bare))

    return Shop(
        id=read.optional("SNOWCONE_SHOP_ID", parsers.identifier),
        secret=read.secret("SNOWCONE_SHOP_SECRET"),
        generate_key=read.optional("SNOWCONE_SHOP_KEY", parsers.token) or api_key,
        grant_key=api_key,
        image_origins=read.listed("SNOWCONE_IMAGE_BASE", parsers.origins) or (IMAGE_BASE,),
        api_base=read_api_base(read),
        realtime_url=read.defaulted("SNOWCONE_REALTIME_URL", parsers.secure_url("wss")),
        recipe=read.defaulted("SNOWCONE_SIGNATURE", Recipe.parse),
        sources=read.listed("SNOWCONE_ALLOWED_SOURCES", parse_sources),
        prices=PriceList(
            models=prices("BFF_GENERATE_PRICES"), fields=prices("BFF_GENERATE_FIELDS", bare=0)
        ),
        grant_price=read.defaulted(
            "BFF_GRANT_PRICE", partial(read.money.price, name="BFF_GRANT_PRICE")
        ),
    )


def read_api_base(read: Reader) -> str:
    return read.defaulted("SNOWCONE_API_BASE", parsers.secure_url()).rstrip("/")
