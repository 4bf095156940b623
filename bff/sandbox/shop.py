"""The demo shop: an ordinary Flask app with the gateway mounted on it.

Unlike the stand-ins beside it, this module uses the gateway.
"""

import atexit
import secrets
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
import jwt
from flask import Blueprint, Flask, Response, redirect, render_template, request, session, url_for
from flask.typing import ResponseReturnValue

from bff import Gateway, verify_preview_token
from bff.assets import STATIC_DIR
from bff.sandbox.copywriter import write_copy
from bff.sandbox.model import WORD_SECONDS
from bff.sandbox.vendors import SHOP_ID, SPENDING, Vendors
from bff.vendors.tokens.droplinked import mint_preview_token

MERCHANT_SHOP_ID = "5f0c0ffee0ddba11ad000001"
OTHER_SHOP_ID = "5f0c0ffee0ddba11ad000002"
GRANT_SECONDS = 30  # half the vendor's, so that a renewal is soon seen

PRODUCTS = [
    {"id": "tee", "name": "Heavy tee", "price": 32},
    {"id": "mug", "name": "Stoneware mug", "price": 18},
    {"id": "poster", "name": "Framed print", "price": 54},
    {"id": "hoodie", "name": "Hoodie", "price": 64},
    {"id": "tote", "name": "Canvas tote", "price": 24},
    {"id": "cushion", "name": "Cushion", "price": 38},
    {"id": "phone-case", "name": "Phone case", "price": 28},
    {"id": "notebook", "name": "Notebook", "price": 16},
]
ARTWORKS = ("Peaks at dusk", "Cold waves", "Summer bloom", "Night orbit", "Bold tiles")
COLORS = {
    "Chalk": "#faf7f0",
    "Ink": "#262a33",
    "Moss": "#55705a",
    "Clay": "#c4694a",
    "Sky": "#9dbfdc",
}


def load_demo(*, origin: str, directory: Path) -> Flask:
    """Start the stand-ins, for the life of this process, and build the shop on them.

    The server calls this in its worker, so that it never forks a process that has threads.
    """
    stack = ExitStack()
    vendors = stack.enter_context(Vendors())
    atexit.register(stack.close)
    vendors.api.grant_seconds = GRANT_SECONDS
    vendors.openai.write, vendors.openai.pause_seconds = write_copy, WORD_SECONDS
    app = create_shop(vendors, origin=origin, directory=directory)
    click.echo(f"The demo shop is at {origin}/ and Ctrl-C stops it.")
    return app


def create_shop(vendors: Vendors, *, origin: str, directory: Path) -> Flask:
    """The shop as served at `origin`, with its store in `directory`."""
    app = Flask(
        __name__,
        static_folder=STATIC_DIR / "demo",
        static_url_path="/static",
        template_folder=STATIC_DIR / "demo" / "templates",
    )
    app.secret_key = secrets.token_hex()
    # Cookies ignore ports, and another app on this machine may be using "session".
    app.config.update(SESSION_COOKIE_NAME="bff_demo", SESSION_COOKIE_SAMESITE="Lax")
    settings = {
        **vendors.settings(),
        **vendors.upload_settings(),
        **vendors.api_settings(directory / "apis.toml"),
        **SPENDING,
        "SECRET_KEY": secrets.token_hex(),
        "JWT_SECRET": secrets.token_hex(),
        "PREVIEW_TOKEN_SECRET": secrets.token_hex(),
        "PREVIEW_URL_TEMPLATE": origin + "/{slug}/_preview?token={token}",
        "BFF_STORE": f"sqlite:///{directory / 'demo.db'}",
        "BFF_LIMIT_GENERATE_GUEST": "10/minute",  # so that a guest's credits run out first
        # Each "Start over" makes a new guest at the same address.
        "BFF_LIMIT_CHALLENGE_ADDRESS": "600/minute",
        "BFF_LIMIT_GENERATE_ADDRESS": "600/minute",
        "BFF_LIMIT_GRANT_ADDRESS": "600/minute",
    }
    Gateway(app, settings=settings)

    app.jinja_env.globals["catalog"] = {
        "edge": vendors.edge.url,
        "shop": SHOP_ID,
        "products": PRODUCTS,
        "artworks": [{"title": title, "url": vendors.api.artwork_url(title)} for title in ARTWORKS],
        "colors": list(COLORS.items()),
    }
    app.register_blueprint(_storefront(vendors))
    app.register_blueprint(_drafts(settings["JWT_SECRET"], settings["PREVIEW_TOKEN_SECRET"]))
    return app


def _storefront(vendors: Vendors) -> Blueprint:
    routes = Blueprint("storefront", __name__)
    policy = (
        f"default-src 'self'; script-src 'self' {vendors.turnstile.url}; "
        f"img-src 'self' data: {vendors.edge.url} {vendors.api.url} {vendors.bucket.url}; "
        f"connect-src 'self' {vendors.turnstile.url} {vendors.edge.url} {vendors.realtime.url} "
        f"{vendors.bucket.url}"
    )

    @routes.get("/")
    def home() -> Response:
        page = render_template("shop.html", is_signed_in="user_id" in session)
        return Response(page, headers={"Content-Security-Policy": policy})

    @routes.post("/sign-in")
    def sign_in() -> ResponseReturnValue:
        session["user_id"] = "shopper"
        return redirect(url_for(".home"), 303)

    @routes.post("/sign-out")
    def sign_out() -> ResponseReturnValue:
        session.clear()
        return redirect(url_for(".home"), 303)

    @routes.post("/start-over")
    def start_over() -> ResponseReturnValue:
        session.clear()
        response = redirect(url_for(".home"), 303)
        response.delete_cookie("render_session")
        return response

    return routes


def _drafts(jwt_secret: str, preview_secret: str) -> Blueprint:
    routes = Blueprint("drafts", __name__)

    @routes.get("/northlight/_preview")
    def preview() -> ResponseReturnValue:
        token = request.args.get("token")
        preview = verify_preview_token(token, preview_secret, shop_id=MERCHANT_SHOP_ID)
        return render_template("draft.html", preview=preview), 200 if preview else 403

    @routes.post("/demo/merchant-login")
    def merchant_login() -> ResponseReturnValue:
        """Stands in for a dashboard's login, which would ask for a password first."""
        claims = {
            "sub": "merchant",
            "exp": datetime.now(UTC) + timedelta(minutes=1),
            "role": "merchant",
            "shopId": MERCHANT_SHOP_ID,
            "shopSlug": "northlight",
        }
        return {"jwt": jwt.encode(claims, jwt_secret, "HS256"), "shopId": MERCHANT_SHOP_ID}

    @routes.get("/demo/expired-preview")
    def expired_preview() -> ResponseReturnValue:
        minted_at = datetime.now(UTC) - timedelta(minutes=11)
        token = mint_preview_token(MERCHANT_SHOP_ID, preview_secret, now=minted_at).token
        return redirect(url_for(".preview", token=token))

    @routes.get("/demo/foreign-preview")
    def foreign_preview() -> ResponseReturnValue:
        token = mint_preview_token(OTHER_SHOP_ID, preview_secret).token
        return redirect(url_for(".preview", token=token))

    return routes
