"""A route decorator below `@protect` registers the bare view, which would be open to all."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import NamedTuple

from flask import Flask

from bff.protect.decorator import View

MAX_LAYERS = 200


class ProtectedView(NamedTuple):
    bare: View
    wrapped: View
    wrap: Callable[[View], View]


def guard_bare_views(app: Flask, protected_views: Iterable[ProtectedView]) -> None:
    views = dict(app.view_functions)
    for bare, wrapped, wrap in protected_views:
        declared = set(map(id, _declared_layers(bare)))
        hidden = set(map(id, _possible_layers(bare)))
        for endpoint, view in views.items():
            if id(view) in declared:
                views[endpoint] = wrapped
            elif id(view) in hidden:
                views[endpoint] = wrap(view)  # a guess must not change which view runs
    app.view_functions.update(views)


def _declared_layers(view: View | None) -> Iterator[View]:
    """A view, and all that its decorators say they wrap."""
    while view is not None:
        yield view
        view = getattr(view, "__wrapped__", None)


def _possible_layers(view: View) -> list[object]:
    """Also what a decorator without `wraps` holds on to."""
    layers: list[object] = [view]
    for layer in layers:
        for inner in filter(callable, _held_by(layer)):
            if len(layers) < MAX_LAYERS and not any(inner is seen for seen in layers):
                layers.append(inner)
    return layers


def _held_by(layer: object) -> Iterator[object]:
    if isinstance(layer, FunctionType):
        if hasattr(layer, "__wrapped__"):
            yield layer.__wrapped__
            return
        yield from layer.__defaults__ or ()
        for cell in layer.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                if not _is_neighbour(cell.cell_contents, layer):
                    yield cell.cell_contents
    elif isinstance(layer, partial):
        yield from (layer.func, *layer.args, *layer.keywords.values())
    elif not isinstance(layer, type | Flask):
        with suppress(Exception):  # a proxy outside its context, for one
            yield from list(vars(layer).values())


def _is_neighbour(held: object, holder: FunctionType) -> bool:
    """Two views of one app factory may call each other. Neither is the other's decorator."""
    if not isinstance(held, FunctionType):
        return False
    return held.__qualname__.rpartition(".")[0] == holder.__qualname__.rpartition(".")[0]
