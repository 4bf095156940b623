"""The made-up shop: its secrets, its callers and the URLs that they ask for."""

import hmac
import secrets
import time
import uuid
from urllib.parse import quote

import jwt

from bff.caller import GUEST, Caller
from bff.gate.render_session import COOKIE, RenderSessionCheck

Headers = dict[str, str]

IMAGE_ORIGIN = "https://img.snowcone.app"
SHOP_ID = "kX7pQ2mN9v"
SHOP_SECRET = f"scsec_{secrets.token_hex(24)}"
API_KEY = f"sk_{secrets.token_hex(24)}"
JWT_SECRET = secrets.token_hex(32)
SECRET_KEY = secrets.token_hex(32)
NEVER_REACHED = 10**11  # as a limit or a budget: counted like any other, but refuses no one

_TOKEN_EXPIRY = int(time.time()) + 24 * 3600
_SESSIONS = RenderSessionCheck([SECRET_KEY], dev=False)


def user_id(number: int) -> str:
    """A UUID, as identity providers issue. Its length counts in the bytes per caller."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


def as_user(number: int, *, secret: str = JWT_SECRET, expiry: int = _TOKEN_EXPIRY) -> Headers:
    token = jwt.encode({"sub": user_id(number), "exp": expiry}, secret, "HS256")
    return {"Authorization": f"Bearer {token}"}


def guest_id(number: int) -> str:
    return f"guest:{number:024x}"


def as_guest(number: int) -> Headers:
    """A guest who has just passed the challenge."""
    cookie = _SESSIONS.cookie_for(Caller(guest_id(number), GUEST), int(time.time()))
    return {"Cookie": f"{COOKIE}={cookie}"}


def mockup_urls(caller: int, count: int) -> list[str]:
    """URLs of about 120 characters. No two are alike, within a batch or between callers."""
    artworks = (f"https://cdn.example.com/art/{caller:06}-{n:03}.png" for n in range(count))
    return [
        f"{IMAGE_ORIGIN}/BEEB77?asset={quote(artwork, safe='')}&shop={SHOP_ID}&width=800"
        for artwork in artworks
    ]


def signed(url: str) -> str:
    """What a server should answer for one of `mockup_urls`, worked out without any of them."""
    target = url.removeprefix(IMAGE_ORIGIN).encode()
    return f"{url}&signature={hmac.new(SHOP_SECRET.encode(), target, 'sha256').hexdigest()}"
