"""Settling and refunding in a host's own views, and the ways in which they are decorated."""

import itertools
from functools import partial, wraps

import pytest
from flask import Blueprint, Response, request, stream_with_context
from flask.views import MethodView

from bff.admin.operator import Operator
from tests.support.shop import as_user, outcome, spent


@pytest.fixture
def host(host_for):
    return host_for(BFF_STORE="memory://", BFF_BUDGET_USER="10/day")


def get(app, path="/", **headers):
    return app.test_client().get(path, headers=as_user() | headers, buffered=True)


@pytest.mark.parametrize(
    ("steps", "credits"),
    [([3], 3), ([0], 0), ([3, 3], 3), ([4, 1], 1), ([3, None], 0), ([None, 3], 0), ([12], 12)],
)
@pytest.mark.parametrize("wrap", [list, iter, stream_with_context], ids=lambda f: f.__name__)
@pytest.mark.parametrize("prices", [[5], [2, 3]], ids=["one protect", "two"])
def test_settle_and_refund(host, events, steps, credits, wrap, prices):
    app, gateway = host

    def chunks():
        yield "begun by "
        for step in steps:
            gateway.refund() if step is None else gateway.settle(step)
        yield gateway.caller.id

    def view():
        return Response(wrap(chunks()))

    for price in prices:
        view = gateway.protect(f"costs-{price}", credits=price)(view)
    app.get("/")(view)
    assert get(app).text == "begun by user:1"
    assert spent(app.test_client()) == credits
    assert len(events("hold_exceeded")) == (credits > 5)


def test_a_generator_can_refund_when_its_visitor_leaves(host):
    app, gateway = host

    def chunks():
        try:
            yield from "abc"
        except GeneratorExit:
            gateway.refund()

    app.get("/")(gateway.protect("p", credits=5)(lambda: Response(chunks())))
    app.test_client().get("/", headers=as_user()).close()
    assert spent(app.test_client()) == 0


def test_an_inner_refusal_gives_back_the_outer_charge(host):
    app, gateway = host
    app.get("/")(gateway.protect("outer", credits=4)(gateway.protect("inner", credits=7)(dict)))
    assert outcome(get(app)) == (429, "budget_exceeded")
    assert spent(app.test_client()) == 0


@pytest.mark.parametrize("credits", [-1, 0.25, True, "2", None])
def test_settling_to_no_whole_number_raises_and_keeps_the_hold(host, credits):
    app, gateway = host
    app.testing = True
    app.get("/")(gateway.protect("p", credits=5)(lambda: gateway.settle(credits)))
    with pytest.raises(ValueError, match="whole number"):
        get(app)
    assert spent(app.test_client()) == 5


@pytest.mark.parametrize(("price", "named"), [(0.25, "0.25"), (None, "NoneType"), ("2", "str")])
def test_a_bad_price_is_put_to_the_developer(host, events, price, named):
    app, gateway = host
    app.get("/")(gateway.protect("p", credits=lambda: price)(dict))
    assert "fields" not in get(app).json["message"]
    [line] = events("bad_price")
    assert named in line["message"]
    assert "whole number" in line["message"]


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("HEAD", {}),
        ("GET", {"Sec-Purpose": "prefetch;prerender"}),
        ("GET", {"Purpose": "prefetch"}),
        ("GET", {"X-Sec-Purpose": "prefetch"}),
        ("GET", {"X-Moz": "prefetch"}),
        ("GET", {"X-Purpose": "preview"}),
        ("GET", {"Next-Router-Prefetch": "1"}),
    ],
)
def test_what_no_one_asked_for_is_neither_charged_nor_run(host, method, headers):
    (app, gateway), runs = host, []
    for name, credits in (("paid", 1), ("free", 0)):
        view = gateway.protect(name, credits=credits)(lambda: runs.append(request.path) or {})
        app.add_url_rule(f"/{name}", name, view)
    ask = partial(app.test_client().open, method=method, headers=as_user() | headers)
    assert ask("/paid").status_code in (403, 405)
    assert ask("/free").status_code == 200
    assert (runs, spent(app.test_client())) == (["/free"], 0)


def with_wraps(view):
    return wraps(view)(lambda: view())


def without_wraps(view):
    def layer():
        return view()

    return layer


class AsObject:
    def __init__(self, view):
        self.view = view

    def __call__(self):
        return self.view()


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations("pabd")])
@pytest.mark.parametrize("other", [with_wraps, without_wraps, partial, AsObject])
def test_no_order_of_decorators_leaves_a_route_open(host, order, other):
    app, gateway = host
    blueprint = Blueprint("shop", __name__)
    decorators = {
        "p": gateway.protect("p", credits=1),
        "a": app.get("/a", endpoint="a"),
        "b": blueprint.get("/b", endpoint="b"),
        "d": other,
    }

    def view():
        return {}

    for letter in order:
        view = decorators[letter](view)
    app.register_blueprint(blueprint)
    for path in ("/a", "/b"):
        assert outcome(app.test_client().get(path)) == (401, "login_required")
        assert get(app, path).status_code == 200
    assert spent(app.test_client()) == 2


def test_a_class_based_view_is_guarded(host):
    app, gateway = host

    class Whole(MethodView):
        decorators = (gateway.protect("whole", credits=1),)

        def get(self):
            return {}

    class Part(MethodView):
        @gateway.protect("part", credits=1)
        def get(self):
            return {}

    for name, kind in (("whole", Whole), ("part", Part)):
        app.add_url_rule(f"/{name}", view_func=kind.as_view(name))
    for path in ("/whole", "/part"):
        assert app.test_client().get(path).status_code == 401
        assert get(app, path).status_code == 200


@pytest.mark.parametrize("options", [{}, {"once": True}, {"credits": lambda: 0}])
@pytest.mark.parametrize(("steps", "credits"), [([7], 7), ([7, 2], 2), ([7, None], 0), ([0], 0)])
@pytest.mark.parametrize("wrap", [list, iter])
def test_a_free_view_is_charged_what_it_settles(host, options, steps, credits, wrap):
    app, gateway = host

    def chunks():
        for step in steps:
            gateway.refund() if step is None else gateway.settle(step)
        yield "done"

    app.get("/")(gateway.protect("p", **options)(lambda: Response(wrap(chunks()))))
    assert get(app).text == "done"
    assert spent(app.test_client()) == credits


def calling_both(app, first, second):
    @app.get("/")
    def both():
        first()
        return second()


@pytest.mark.parametrize("credits", [0, 1])
def test_a_blocked_caller_runs_neither_of_two_protected_functions(host, credits):
    (app, gateway), runs = host, []
    protected = [gateway.protect(name, credits=credits)(lambda: runs.append(1)) for name in "ab"]
    calling_both(app, *protected)
    services = app.extensions["bff"]
    Operator(services.store, services.settings.quota).block("user:1")
    assert (outcome(get(app)), runs) == ((403, "blocked"), [])


def test_the_second_of_two_protected_functions_settles_only_its_own_hold(host):
    app, gateway = host
    first = gateway.protect("a", credits=2)(dict)
    calling_both(app, first, gateway.protect("b", credits=5)(lambda: gateway.settle(1) or {}))
    assert get(app).status_code == 200
    assert spent(app.test_client()) == 3


@pytest.mark.parametrize("prices", [(2, 5), (2, 0), (0, 0)])
@pytest.mark.parametrize("cost", [None, 1, 9])
def test_a_view_that_calls_protected_functions_corrects_their_whole_charge(host, prices, cost):
    app, gateway = host
    functions = [gateway.protect(f"f{n}", credits=price)(dict) for n, price in enumerate(prices)]

    @app.get("/")
    def view():
        for function in functions:
            function()
        gateway.refund() if cost is None else gateway.settle(cost)
        return {}

    assert get(app).status_code == 200
    assert spent(app.test_client()) == (cost or 0)


@pytest.mark.parametrize("options", [{"once": True}, {"credits": lambda: 0}])
def test_a_free_route_runs_after_the_caller_has_overspent(host, options):
    app, gateway = host
    app.get("/", endpoint="a")(gateway.protect("a", credits=1)(lambda: gateway.settle(99) or {}))
    app.get("/free", endpoint="b")(gateway.protect("b", **options)(dict))
    assert [get(app).status_code for _ in range(2)] == [200, 429]
    assert get(app, "/free", **{"Idempotency-Key": "k"}).status_code == 200


def add_paid_view(app, gateway, preview):
    @app.get("/paid")
    @gateway.protect("p", credits=1)
    def paid():
        return {"paid": preview()}


@pytest.mark.parametrize("made", ["by a helper that is given it", "by a helper beside it"])
def test_a_free_view_that_a_paid_one_calls_stays_free(host, events, made):
    app, gateway = host

    @app.get("/free")
    def free():
        return {}

    def make_view():
        return lambda: {"paid": free()}

    if made == "by a helper that is given it":
        add_paid_view(app, gateway, free)
    else:
        app.get("/paid")(gateway.protect("p", credits=1)(make_view()))
    assert app.test_client().get("/free").status_code == 200
    assert app.test_client().get("/paid").status_code == 401
    assert [get(app, path).status_code for path in ("/free", "/paid")] == [200, 200]
    assert (spent(app.test_client()), events("view_guarded")) == (1, [])


def test_a_view_that_is_guarded_by_a_guess_is_named_in_the_log(host, events):
    app, gateway = host
    free = app.get("/free", endpoint="free")(dict)
    app.get("/paid")(gateway.protect("p", credits=1)(without_wraps(free)))
    assert app.test_client().get("/free").status_code == 401
    [line] = events("view_guarded")
    assert "'free'" in line["message"]
    assert "functools.wraps" in line["message"]
