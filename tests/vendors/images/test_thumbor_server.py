"""Signed URLs, tried on a real thumbor with unsafe URLs off."""

import io
import subprocess
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import requests
from flask import Flask, request
from imgix import UrlBuilder
from werkzeug.serving import make_server

from bff import Gateway
from bff.vendors.images.thumbor import thumbor_signature
from rig.machine import free_port, is_listening, wait_until
from tests.support.browser import browser, page

__all__ = ["browser", "page"]

pytest.importorskip("thumbor", reason="thumbor is not installed")
Image = pytest.importorskip("PIL.Image")

KEY = "thumbor-key"
IMGIX_HOST, IMGIX_TOKEN = "shop.imgix.net", "imgix-token"

SIGN_IN_ONE_BATCH = """async (urls) => {
    const { bffSigner } = await import("/api/bff.js");
    const sign = bffSigner("/api/sign");
    return Promise.all(urls.map((url) => sign(url).catch((error) => error.code)));
}"""
LOADED_SIZE = """async (url) => {
    const image = Object.assign(new Image(), { src: url });
    return image.decode().then(() => [image.naturalWidth, image.naturalHeight], () => null);
}"""


@contextmanager
def serving(app):
    with make_server("127.0.0.1", 0, app, threaded=True) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.port}"
        finally:
            server.shutdown()
            thread.join()


def get(url):
    with requests.Session() as session:
        session.trust_env = False  # no proxy
        return session.get(url, timeout=60)


@pytest.fixture(scope="module")
def cdn():
    """Answers every path with a 120 by 120 picture, and lists what it was asked for."""
    picture = io.BytesIO()
    Image.new("RGB", (120, 120), "teal").save(picture, "PNG")
    app, fetched = Flask(__name__), []

    @app.get("/<path:name>")
    def image(name):
        fetched.append(request.full_path.removesuffix("?"))
        return picture.getvalue(), {"Content-Type": "image/png"}

    with serving(app) as url:
        yield SimpleNamespace(url=url, fetched=fetched)


@pytest.fixture(autouse=True)
def nothing_fetched_yet(cdn):
    cdn.fetched.clear()


@pytest.fixture(scope="module")
def thumbor(tmp_path_factory):
    config = tmp_path_factory.mktemp("thumbor") / "thumbor.conf"
    config.write_text(
        f"SECURITY_KEY = {KEY!r}\n"
        "ALLOW_UNSAFE_URL = False\n"
        "ALLOWED_SOURCES = ['127.0.0.1']\n"
        "STORAGE = 'thumbor.storages.no_storage'\n"
    )
    port = free_port()
    options = ["--ip=127.0.0.1", f"--port={port}", f"--conf={config}"]
    with subprocess.Popen([sys.executable, "-m", "thumbor.server", *options]) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(port), "thumbor")
            assert process.poll() is None, "thumbor did not start"
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.fixture(scope="module")
def shop(thumbor, cdn, tmp_path_factory):
    app = Flask(__name__)
    app.add_url_rule("/", "home", lambda: "<!doctype html><title>Shop</title>")
    Gateway(
        app,
        settings={
            "SECRET_KEY": "a key for this test only, long enough to be accepted",
            "BFF_STORE": f"sqlite:///{tmp_path_factory.mktemp('shop') / 'store.db'}",
            "BFF_GUESTS": "open",
            "THUMBOR_URL": thumbor,
            "THUMBOR_SECURITY_KEY": KEY,
            "THUMBOR_ALLOWED_SOURCES": f"{cdn.url}/art/",
            "IMGIX_URL": f"https://{IMGIX_HOST}",
            "IMGIX_TOKEN": IMGIX_TOKEN,
        },
    )
    return app


def sign(shop, url):
    return shop.test_client().post("/api/sign", json={"urls": [url]}).json


def test_a_browser_loads_what_it_had_signed_and_nothing_else(page, shop, thumbor, cdn):
    unsigned = f"{thumbor}/unsafe/60x40/{cdn.url}/art/crème brûlée.png#top"
    batch = [
        unsigned,
        f"https://{IMGIX_HOST}/a.png?w=60",
        f"{thumbor}/unsafe/60x40/{cdn.url}/private.png",
    ]
    requested = []
    page.on("request", lambda sent: requested.append(sent.url))
    with serving(shop) as shop_url:
        page.goto(shop_url)
        signed, signed_for_imgix, refused = page.evaluate(SIGN_IN_ONE_BATCH, batch)

    imgix = UrlBuilder(IMGIX_HOST, sign_key=IMGIX_TOKEN, include_library_param=False)
    assert requested.count(f"{shop_url}/api/sign") == 1
    assert signed_for_imgix == imgix.create_url("a.png", {"w": 60})
    assert refused == "source_not_allowed"

    assert page.evaluate(LOADED_SIZE, signed) == [60, 40]
    for url in (unsigned, signed.replace("60x40", "90x40"), signed.replace("/art/", "/private/")):
        assert page.evaluate(LOADED_SIZE, url) is None
        assert get(url).status_code == 400
    assert cdn.fetched == ["/art/crème brûlée.png"]


@pytest.mark.parametrize(
    ("path", "fetched"),
    [
        ("{cdn}/art/it's a+b (1).png", ["/art/it's a+b (1).png"]),
        ("{cdn}/art/50%25%20off.jpg", ["/art/50% off.jpg"]),
        ("{cdn}/art/100%25.jpg%3Fv=2", ["/art/100%.jpg?v=2"]),
        ("filters:cover():strip_icc()/{cdn}/art/a.png", ["/art/a.png"]),
        (
            "filters:watermark({cdn}/art/5%25%20off.png,0,0,50)/{cdn}/art/a.png",
            ["/art/a.png", "/art/5% off.png"],
        ),
        ("trim/fit-in/-60x/left/top/{host}/art/a.png%3Fv=2", ["/art/a.png?v=2"]),
        ("60x40/http%3A%2F%2F{host}%2Fart%2Fa%2520b.png", ["/art/a b.png"]),
        (
            "filters:blur(1):watermark({cdn}/art/a%252Cb(1%2529.png,0,0,50)/{cdn}/art/a.png",
            ["/art/a.png", "/art/a,b(1).png"],
        ),
        (
            "filters:watermark('{cdn}/art/logo.png', 0,0,50)/{cdn}/art/a.png",
            ["/art/a.png", "/art/logo.png"],
        ),
    ],
)
def test_thumbor_fetches_the_sources_that_were_checked(shop, thumbor, cdn, path, fetched):
    path = path.format(cdn=cdn.url, host=cdn.url.removeprefix("http://"))
    [signed] = sign(shop, f"{thumbor}/unsafe/{path}")["urls"]
    assert get(signed).status_code == 200
    assert cdn.fetched == fetched


@pytest.mark.parametrize(
    "path",
    [
        "filters:watermark({cdn}/private.png,0,0,50)/{cdn}/art/a.png",
        "filters:blur(1%29%3Aframe%28{cdn}/private.png)/{cdn}/art/a.png",
        "filters:watermark('{cdn}/art/a,%2F..%2F..%2Fprivate.png',0,0,50)/{cdn}/art/a.png",
    ],
)
def test_the_gateway_refuses_filters_that_thumbor_would_obey(shop, thumbor, cdn, path):
    path = path.format(cdn=cdn.url)
    assert sign(shop, f"{thumbor}/unsafe/{path}")["errors"][0]["code"] == "source_not_allowed"

    get(f"{thumbor}/{thumbor_signature(path, key=KEY)}/{path}")
    assert cdn.fetched[-1].endswith("/private.png")


@pytest.mark.parametrize(
    "options", ["60000x60000", "filters:watermark({cdn}/art/logo.png,0,0,0,10000,10000)"]
)
def test_a_huge_picture_gets_no_signature_and_thumbor_does_no_work(shop, thumbor, cdn, options):
    url = f"{thumbor}/unsafe/{options.format(cdn=cdn.url)}/{cdn.url}/art/a.png"
    assert sign(shop, url)["errors"][0]["code"] == "too_large"
    assert (get(url).status_code, cdn.fetched) == (400, [])


def test_thumbor_reads_sizes_as_the_gateway_does(shop, thumbor, cdn):
    def picture(options):
        [signed] = sign(shop, f"{thumbor}/unsafe/{options}/{cdn.url}/art/a.png")["urls"]
        return signed and Image.open(io.BytesIO(get(signed).content))

    assert picture("-8192x2").size == (8192, 2)
    assert picture("-8193x2") is None
    assert picture("0x0:60000x60000").size == (120, 120)  # a crop stops at the edge
    # Its fifth and sixth arguments are percentages: at 50, the mark covers half of each side.
    mark = "filters:brightness(-100):watermark({}/art/logo.png,0,0,0,{},{})"
    marked = picture("100x100/" + mark.format(cdn.url, 50, 50)).convert("RGB")
    assert marked.getbbox() == (0, 0, 50, 50)
    assert picture("100x100/" + mark.format(cdn.url, 50, 9000)) is None
