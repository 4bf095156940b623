"""Generated URLs: mostly signable, with one or two things odd about them."""

from hypothesis import strategies as st

ORIGIN = "https://img.snowcone.app"
ODD_ORIGINS = [
    "HTTPS://IMG.SNOWCONE.APP:443",
    "https:img.snowcone.app",
    "http://img.snowcone.app",
    "https://u@img.snowcone.app",
    "https://img.snowcone.app.",
    "https://imgxsnowcone.app",
    " https://img.snowcone.app",
]
ODD_PATHS = ["", "/", "/.", "/..", "/%2e", "/a/b", "/a/../b", "/a%2Fb", "/a b", "/\xe9", "/a\\b"]
ODD_PAIRS = [
    *(
        "",
        "shop",
        "shop=",
        "shop=ID",
        "shop=IDX",
        "shop=I%44",
        "sh%6fp=ID",
        "xshop=ID",
        "a=shop=ID",
    ),
    *("signature", "signature=old", "%73ignature=1", "signatures=1", "a=?shop=ID", "shop+=ID"),
    *("amp;shop=ID", "asset=a b", "asset='", "asset=%", "asset=%zz", "a=#", "a=\n", "=", "a=`{|}^"),
]

_anything = st.text(st.characters(max_codepoint=0x80) | st.characters(), max_size=6)
_plain_pair = st.from_regex(r"[a-z.]{1,6}=[A-Za-z0-9%._~+/:-]{0,12}", fullmatch=True)


def _mostly(usual, odd):
    return st.integers(0, 5).flatmap(lambda roll: usual if roll < 5 else odd)


_pairs = st.lists(
    st.one_of(_plain_pair, _plain_pair, st.sampled_from(ODD_PAIRS), _anything.map("k={}".format)),
    max_size=2,
)

mockup_like_urls = st.builds(
    lambda origin, path, before, shop, after, tail: (
        f"{origin}{path}?{'&'.join([*before, shop, *after])}{tail}"
    ),
    _mostly(st.just(ORIGIN), st.sampled_from(ODD_ORIGINS)),
    _mostly(st.just("/hoodie-black"), st.sampled_from(ODD_PATHS) | _anything.map("/{}".format)),
    _pairs,
    _mostly(st.just("shop=ID"), st.sampled_from(ODD_PAIRS)),
    _pairs,
    _mostly(st.just(""), st.sampled_from(["#", "#f", " ", "\n", "&"]) | _anything),
)
