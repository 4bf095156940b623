"""A Flask-Login shop with the gateway inside it. examples/README.md says how to run it."""

import os

from flask import Flask, redirect, render_template, request
from flask_login import LoginManager, UserMixin, login_user, logout_user
from flask_wtf import CSRFProtect
from werkzeug import Response
from werkzeug.security import check_password_hash, generate_password_hash

from bff import Gateway, get_mockup_url

app = Flask(__name__)
app.config.update(SECRET_KEY=os.environ["SECRET_KEY"], SESSION_COOKIE_SAMESITE="Lax")
login_manager = LoginManager(app)
CSRFProtect(app)

# All that the gateway needs. Whoever Flask-Login has signed in passes the gate as user:<id>.
Gateway(app)

# Your own accounts go here.
PASSWORD_HASHES = {"shopper": generate_password_hash(os.environ["SHOPPER_PASSWORD"])}


class User(UserMixin):
    def __init__(self, name: str) -> None:
        self.id = name


@login_manager.user_loader
def load_user(name: str) -> User | None:
    return User(name) if name in PASSWORD_HASHES else None


@app.get("/")
def storefront() -> str:
    unsigned_url = get_mockup_url(
        os.environ.get("ARTWORK_URL", "https://shop.example/barn.png"),
        "BEEB77",
        shop=os.environ["SNOWCONE_SHOP_ID"],
        base=os.environ.get("SNOWCONE_IMAGE_BASE", "https://img.snowcone.app"),
    )
    return render_template("storefront.html", unsigned_url=unsigned_url)


@app.post("/sign-in")
def sign_in() -> Response:
    name, password = request.form["name"], request.form["password"]
    if name not in PASSWORD_HASHES or not check_password_hash(PASSWORD_HASHES[name], password):
        return Response("Wrong name or password.", 401)
    login_user(User(name))
    return redirect("/", 303)


@app.post("/sign-out")
def sign_out() -> Response:
    logout_user()
    return redirect("/", 303)
