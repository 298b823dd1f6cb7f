"""From a class or a function to its stored name and back, and the import hook for old names."""

import copy
import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

from .._errors import ModelError

# For each package: the module with its tables, and then the modules with its public names.
_PACKAGES = {
    "meanfield": ("meanfield._storage.names", "meanfield", "meanfield.laws"),
    "systems": ("systems._names", "systems"),
}


@functools.cache
def _tables(package: str) -> Any:
    try:
        return importlib.import_module(_PACKAGES[package][0])
    except (KeyError, ModuleNotFoundError):  # a user's own module may be called `systems`
        return SimpleNamespace(KINDS={}, FORMER={})


@functools.cache
def kind_at(module: str, name: str) -> str | None:
    """The stored name, such as `"meanfield:Ode"`, of what is defined there, if it has one."""
    package, _, inner = module.partition(".")
    if not (kinds := _tables(package).KINDS):
        return None
    for kind, place in kinds.items():
        if place == f"{inner}.{name}":
            return f"{package}:{kind}"
    for public in filter(None, map(sys.modules.get, _PACKAGES[package][1:])):
        if name in public.__all__ and getattr(getattr(public, name), "__module__", "") == module:
            return f"{package}:{name}"
    return None


def kind_of(cls: type) -> str | None:
    return kind_at(cls.__module__, cls.__qualname__)


@functools.cache
def find(kind: str) -> Any:
    """The class or the function with this stored name."""
    package, _, name = kind.partition(":")
    if place := _tables(package).KINDS.get(name):
        module, _, name = f"{package}.{place}".rpartition(".")
        return getattr(importlib.import_module(module), name)
    for public in map(importlib.import_module, _PACKAGES.get(package, ())[1:]):
        if name in public.__all__:
            return getattr(public, name)
    raise ModelError(f"This file holds a {kind}, which a later version wrote. Upgrade meanfield.")


def _former(module: str) -> dict[str, str]:
    """The kind of each name that old files seek in this module."""
    package, _, inner = module.partition(".")
    words = [word.split("=") for word in _tables(package).FORMER.get(inner, "").split()]
    return {word[0]: f"{package}:{word[-1] or 'Remnant'}" for word in words}


def _serve(module: ModuleType) -> None:
    """Let the module answer for the names that have left it."""

    def former(name: str) -> Any:
        if name not in kinds:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return find(kinds[name])

    if kinds := _former(module.__name__):
        vars(module).setdefault("__getattr__", former)


class FormerModules:
    """An import hook. A module that old files name is served, and made up if it is gone."""

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in _PACKAGES and "._" in name:
                _serve(module)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package not in _PACKAGES or not inner or name == _PACKAGES[package][0]:
            return None
        if not any(f"{old}.".startswith(f"{inner}.") for old in _tables(package).FORMER):
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, FormerModules))
        spec: Any = next(filter(None, (f.find_spec(name, path, target) for f in others)), None)
        if spec is None or spec.loader is None:  # the folder of a package may outlive its files
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        execute = spec.loader.exec_module

        def execute_and_serve(module: ModuleType) -> None:
            execute(module)
            _serve(module)

        spec.loader = copy.copy(spec.loader)  # one loader may serve many modules
        spec.loader.exec_module = execute_and_serve
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _serve(module)
