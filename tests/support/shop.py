"""A shop's settings and requests. Nothing here uses the gateway's own signing code."""

import hmac
import time

import jwt

from bff import create_app
from bff.configuration import CATALOG

U = "https://img.snowcone.app/BEEB77"
SECRET_KEY = "cookie-key-7f3a9c1e5b8d2046-a1b2c3d4e5f6"
SHOP_SECRET = "scsec_9d2f6b0c4e8a1735b6c2d9e0f1a3"
SHOP_KEY = "sk_generate_5c1e9a7d3f20b864"
JWT_SECRET = "jwt-key-0e4c8a2d6f1b9573-f6e5d4c3b2a1"

SETTINGS = {
    "SECRET_KEY": SECRET_KEY,
    "SNOWCONE_SHOP_ID": "ID",
    "SNOWCONE_SHOP_SECRET": SHOP_SECRET,
    "SNOWCONE_SHOP_KEY": SHOP_KEY,
    "SNOWCONE_API_BASE": "http://127.0.0.1:1",
    "JWT_SECRET": JWT_SECRET,
}
UPLOAD_SETTINGS = {
    "BFF_UPLOAD_BUCKET_URL": "http://127.0.0.1:1/art",
    "BFF_UPLOAD_ACCESS_KEY_ID": "upload-key-id",
    "BFF_UPLOAD_SECRET_ACCESS_KEY": "upload-secret-4d8b2f6a0c9e1357",
}


def token_for(subject="1", secret=JWT_SECRET, **claims):
    return jwt.encode({"sub": subject, "exp": int(time.time()) + 3600} | claims, secret)


def as_user(subject="1", **claims):
    return {"Authorization": f"Bearer {token_for(subject, **claims)}"}


def batch(count=1):
    return {"urls": [f"{U}?asset={number}.png&shop=ID" for number in range(count)]}


def expected_signed(url, secret=SHOP_SECRET):
    """`url`, already in browser form, with the default recipe's signature."""
    target = url[url.index("/", len("https://")) :]
    return f"{url}&signature={hmac.new(secret.encode(), target.encode(), 'sha256').hexdigest()}"


def outcome(response):
    """The status and the refusal's code, from Flask's test client or from `requests`."""
    body = response.json() if callable(response.json) else response.json
    return response.status_code, body.get("code") if isinstance(body, dict) else None


def spent(client):
    return client.get("/api/usage", headers=as_user()).json["today"]["credits"]


def default_of(name):
    return CATALOG.settings[name].default


def routes_of(**settings):
    """Each method and path of a standalone gateway, with its route."""
    table = create_app(SETTINGS | UPLOAD_SETTINGS | settings).extensions["bff.routes"]
    return {(m, path): route for route in table for m in route.methods for path in route.paths}
