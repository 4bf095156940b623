"""Guards routes that were registered with a view before `@protect` wrapped it.

Decorators apply from the bottom up, so `@app.route` below `@protect` registers the bare view,
which would be open to all.
"""

import inspect
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import NamedTuple

from flask import Flask

from bff.log import log_event
from bff.protect.decorator import View

MAX_LAYERS = 200
GUARDED_BY_GUESS = (
    "The view {endpoint!r} is now behind protect({name!r}), which wraps a function that holds it "
    "as a decorator would. If that is a decorator, give it functools.wraps. If {endpoint!r} should "
    "be free, move the code that both need into a function that is not a view."
)


class ProtectedView(NamedTuple):
    """One use of `@protect`."""

    bare: View
    wrapped: View
    wrap: Callable[[View], View]
    name: str
    applied_in: CodeType  # the function or module whose code applied the decorator


def guard_bare_views(app: Flask, protected_views: Iterable[ProtectedView]) -> None:
    """Put every route whose view lies inside a protected one behind the same protection."""
    views = dict(app.view_functions)
    served = {id(layer) for view in views.values() for layer in _declared_layers(view)}
    for protected in protected_views:
        declared = set(map(id, _declared_layers(protected.bare)))
        hidden = set(map(id, _possible_layers(protected, id(protected.wrapped) in served)))
        for endpoint, view in views.items():
            if id(view) in declared:
                views[endpoint] = protected.wrapped
            elif id(view) in hidden:
                views[endpoint] = protected.wrap(view)  # a guess must not change which view runs
                message = GUARDED_BY_GUESS.format(endpoint=endpoint, name=protected.name)
                log_event(logging.WARNING, "view_guarded", message=message)
    app.view_functions.update(views)


def _declared_layers(view: View | None) -> Iterator[View]:
    """A view, and all that its decorators say they wrap."""
    while view is not None:
        yield view
        view = getattr(view, "__wrapped__", None)


def _possible_layers(protected: ProtectedView, has_route: bool) -> list[object]:
    """A view, and every callable that a decorator without `wraps` could be wrapping in it."""
    layers: list[object] = [protected.bare]
    for layer in layers:
        if has_route and _is_written_as_view(layer, protected.applied_in):
            continue
        for inner in filter(callable, _held_by(layer, has_route)):
            if len(layers) < MAX_LAYERS and not any(inner is seen for seen in layers):
                layers.append(inner)
    return layers


def _is_written_as_view(layer: object, applied_in: CodeType) -> bool:
    """Whether a function was defined where `@protect` was applied, with parameters of its own."""
    if not isinstance(layer, FunctionType) or hasattr(layer, "__wrapped__"):
        return False
    code = layer.__code__
    forwards_arguments = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return not forwards_arguments and any(code is constant for constant in applied_in.co_consts)


def _held_by(layer: object, has_route: bool) -> Iterator[object]:
    if isinstance(layer, FunctionType):
        if hasattr(layer, "__wrapped__"):
            yield layer.__wrapped__
            return
        yield from layer.__defaults__ or ()
        for name, cell in zip(layer.__code__.co_freevars, layer.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                if not _is_called_by_name(cell.cell_contents, name, layer, has_route):
                    yield cell.cell_contents
    elif isinstance(layer, partial):
        yield from (layer.func, *layer.args, *layer.keywords.values())
    elif not isinstance(layer, type | Flask):
        with suppress(Exception):  # a proxy outside its context, for one
            yield from list(vars(layer).values())


def _is_called_by_name(held: object, variable: str, holder: FunctionType, has_route: bool) -> bool:
    """Whether `holder` only calls a function of its own scope, or of one around it.

    Two views of one app factory may call each other, and neither is the other's decorator.
    """
    if not isinstance(held, FunctionType):
        return False
    scope, holders_scope = (f.__qualname__.rpartition(".")[0] for f in (held, holder))
    is_around = holders_scope.startswith(f"{scope}.") and variable == held.__name__
    return scope == holders_scope or (has_route and is_around)
