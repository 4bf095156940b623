"""The settings of each image server, and the schemes that they make."""

from collections.abc import Callable, Iterator, Sequence

from bff.settings import reader as kinds
from bff.settings.model import SnowconeSettings
from bff.settings.reader import Reader
from bff.signing.imgix import Imgix
from bff.signing.imgproxy import Imgproxy
from bff.signing.recipe import Recipe
from bff.signing.signer import Scheme
from bff.signing.snowcone import IMAGE_BASE, Snowcone
from bff.signing.sources import AllowedSources
from bff.signing.thumbor import Thumbor


def read_snowcone(read: Reader) -> SnowconeSettings:
    read.require("SNOWCONE_SHOP_ID", when=["SNOWCONE_API_KEY", "SNOWCONE_SHOP_SECRET"])
    credentials = ("SNOWCONE_SHOP_SECRET", "SNOWCONE_SHOP_KEY", "SNOWCONE_API_KEY")
    if read.has("SNOWCONE_SHOP_ID") and not read.has(*credentials):
        read.problems.append("SNOWCONE_SHOP_SECRET must be set, since SNOWCONE_SHOP_ID is.")
    api_key = read.optional("SNOWCONE_API_KEY", kinds.token)
    return SnowconeSettings(
        shop_id=read.optional("SNOWCONE_SHOP_ID", kinds.identifier),
        shop_secret=read.secret("SNOWCONE_SHOP_SECRET"),
        generate_key=read.optional("SNOWCONE_SHOP_KEY", kinds.token) or api_key,
        grant_key=api_key,
        image_origins=read.listed("SNOWCONE_IMAGE_BASE", kinds.origins) or (IMAGE_BASE,),
        api_base=read.defaulted("SNOWCONE_API_BASE", kinds.secure_url()).rstrip("/"),
        realtime_url=read.defaulted("SNOWCONE_REALTIME_URL", kinds.secure_url("wss")),
        recipe=read.defaulted("SNOWCONE_SIGNATURE", Recipe.parse),
    )


def read_schemes(read: Reader, snowcone: SnowconeSettings) -> Iterator[Scheme]:
    sources = read.listed("SNOWCONE_ALLOWED_SOURCES", _sources)
    if snowcone.shop_id and snowcone.shop_secret:
        yield Snowcone(
            shop=snowcone.shop_id,
            secret=snowcone.shop_secret,
            origins=snowcone.image_origins,
            recipe=snowcone.recipe,
            sources=sources,
        )
    yield from filter(None, [_thumbor(read), _imgproxy(read), _imgix(read)])


def _thumbor(read: Reader) -> Scheme | None:
    read.require("THUMBOR_URL", "THUMBOR_SECURITY_KEY", "THUMBOR_ALLOWED_SOURCES")
    key = read.secret("THUMBOR_SECURITY_KEY")
    sources = read.listed("THUMBOR_ALLOWED_SOURCES", _sources)
    if key is None or sources is None:
        return None
    return _at_url(read, "THUMBOR_URL", lambda url: Thumbor(url, key, sources))


def _imgproxy(read: Reader) -> Scheme | None:
    read.require("IMGPROXY_URL", "IMGPROXY_KEY", "IMGPROXY_SALT", "IMGPROXY_ALLOWED_SOURCES")
    key = read.optional("IMGPROXY_KEY", kinds.hexadecimal)
    salt = read.optional("IMGPROXY_SALT", kinds.hexadecimal)
    sources = read.listed("IMGPROXY_ALLOWED_SOURCES", _sources)
    size = read.defaulted("IMGPROXY_SIGNATURE_SIZE", kinds.whole_number(1, 32))
    if key is None or salt is None or sources is None:
        return None
    return _at_url(read, "IMGPROXY_URL", lambda url: Imgproxy(url, key, salt, sources, size))


def _imgix(read: Reader) -> Scheme | None:
    read.require("IMGIX_URL", "IMGIX_TOKEN", when=["IMGIX_ALLOWED_SOURCES"])
    token = read.secret("IMGIX_TOKEN")
    sources = read.listed("IMGIX_ALLOWED_SOURCES", _sources) or AllowedSources([])
    if token is None:
        return None
    return _at_url(read, "IMGIX_URL", lambda url: Imgix(url, token, sources))


def _at_url(read: Reader, name: str, build: Callable[[str], Scheme]) -> Scheme | None:
    return read.optional(name, lambda value: build(kinds.web_url(value)))


def _sources(prefixes: Sequence[str]) -> AllowedSources:
    try:
        return AllowedSources(prefixes)
    except ValueError as error:
        raise ValueError(f"has a bad prefix. {error}") from None
