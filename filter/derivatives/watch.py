"""Finds what a function reads besides its arguments, and tells cheaply whether any of that has changed.

It follows globals, closures, defaults, containers, and the attributes whose names the code mentions.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from inspect import getattr_static
from operator import call, eq, getitem, is_
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

_CONSTANT_PACKAGES = {"jax", "jaxlib", "numpy", "scipy", "filter", *sys.stdlib_module_names}
_MOST_ITEMS = 1000  # of one container
_MOST_ENTRIES = 20_000  # of one array; a larger one is sampled evenly
_MISSING = object()


class Watch:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._found: dict[int, tuple[Any, str]] = {}
        self._names: set[str] = set()
        self._places: dict[
            tuple[int, Any], tuple[Any, Any, str]
        ] = {}  # getter, if it can change; thing; path
        self._contents: list[tuple[Callable[[], Any], str]] = []
        self._visit(function, "")
        known = None
        while known != (known := (len(self._found), len(self._names))):
            for thing, path in list(self._found.values()):
                self._visit_attributes(thing, path)
        # Modules are not expected to be replaced, and each look costs time on every call.
        places = [each for each in self._places.values() if each[0] and not isinstance(each[1], ModuleType)]
        self._getters, self._things = [each[0] for each in places], [each[1] for each in places]
        self._readers = [reader for reader, _ in self._contents]
        self._readings = list(map(call, self._readers))

    def is_same(self) -> bool:
        """False also when something was replaced by its equal; `changes` tells that apart."""
        try:
            return all(map(is_, map(call, self._getters), self._things)) and all(
                map(eq, map(call, self._readers), self._readings)
            )
        except (LookupError, AttributeError, ValueError):
            return False

    def changes(self, later: "Watch") -> str:
        """The name of something that differs, or nothing."""
        before, after = self._values(), later._values()
        return next(
            (path or "a value" for path, _ in sorted(set(before) ^ set(after), key=lambda pair: pair[0])), ""
        )

    def _values(self) -> Iterator[tuple[str, Any]]:
        yield from zip((path for _, path in self._contents), self._readings, strict=True)
        for _, thing, path in self._places.values():
            if isinstance(thing, int | float | complex | str | bytes | np.generic | None):
                yield path, repr(thing)
            elif callable(thing) or _package(type(thing)) in ("jax", "jaxlib"):  # a JAX array never changes
                yield path, id(thing)
            else:
                yield path, (type(thing), np.shape(thing) if isinstance(thing, np.ndarray) else ())

    def _place(self, owner: Any, key: Any, getter: Callable[[], Any], path: str) -> None:
        if (id(owner), key) not in self._places:
            try:
                thing = getter()
            except (LookupError, AttributeError, ValueError):
                return
            self._places[id(owner), key] = getter, thing, path
            self._visit(thing, path)

    def _visit(self, thing: Any, path: str) -> None:
        if id(thing) in self._found:
            return
        self._found[id(thing)] = thing, path
        if isinstance(thing, np.ndarray):
            step = thing.size // _MOST_ENTRIES + 1
            self._contents.append(
                (thing.tobytes if step == 1 else lambda: thing.flat[::step].tobytes(), path)
            )
        elif isinstance(thing, list | dict | deque):
            self._contents.append((thing.__len__, path))
            for key in list(thing if isinstance(thing, dict) else range(len(thing)))[:_MOST_ITEMS]:
                self._place(thing, key, partial(getitem, thing, key), f"{path}[{key!r}]")
        elif isinstance(thing, FunctionType):
            self._visit_function(thing)
        else:
            for k, part in enumerate(_fixed_parts(thing)):
                self._places[id(thing), k] = None, part, f"{path}[{k}]" * bool(path)
                self._visit(part, path)

    def _visit_function(self, function: FunctionType) -> None:
        if _package(function) in _CONSTANT_PACKAGES:
            return
        names, scope = set(_names_in(function.__code__)), function.__globals__
        self._names |= names
        for name in sorted(names):
            self._place(scope, name, partial(getitem, scope, name), name)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._place(cell, name, partial(getattr, cell, "cell_contents"), name)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default, "a default")

    def _visit_attributes(self, thing: Any, path: str) -> None:
        package = _package(thing if isinstance(thing, ModuleType | type) else type(thing))
        if package in _CONSTANT_PACKAGES - {"types", "argparse"}:  # whose namespaces hold users' values
            return
        for name in sorted({*self._names, "__call__"}):
            stored = getattr_static(thing, name, _MISSING)
            if isinstance(stored, FunctionType | property | staticmethod | classmethod):
                self._visit(stored, path)
            elif stored is not _MISSING and (
                isinstance(stored, MemberDescriptorType) or not hasattr(stored, "__get__")
            ):
                self._place(thing, name, partial(getattr, thing, name), f"{path}.{name}".lstrip("."))


def _fixed_parts(thing: Any) -> tuple[Any, ...]:
    if isinstance(thing, partial):  # the arrays in this package's own never change
        ours = getattr(thing.func, "__module__", "").startswith("filter.")
        parts = thing.func, *thing.args, *thing.keywords.values()
        return tuple(part for part in parts if not (ours and isinstance(part, np.ndarray)))
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, property | staticmethod | classmethod):
        return (thing.fget if isinstance(thing, property) else thing.__func__,)
    return thing[:_MOST_ITEMS] if isinstance(thing, tuple) else ()


def _package(thing: Any) -> str:
    return str(thing.__name__ if isinstance(thing, ModuleType) else thing.__module__).partition(".")[0]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
