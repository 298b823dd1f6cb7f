"""A parameter that is a dictionary or an equinox module.

The library sees each of its arrays as a parameter, named as in `policy.weight`. Each such name
knows the tree, so that users' functions can ask for the whole.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import ModelError
from .._numerics.closures import closed, fingerprint, is_library
from .._storage.stored import Stored


class Leaf(Stored, str):
    owner: str
    tree: functools.partial  # from the arrays of all the owner's leaves

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        """Compiled code may return an earlier name, so two trees of different forms must differ."""
        return str.__eq__(self, other) is True and (
            self is other or not isinstance(other, Leaf) or _form(self) == _form(other)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


@jax.tree_util.register_static
class Fixed(Stored):
    """A function within a module, such as an activation, as a part of its structure."""

    def __init__(self, function: Callable) -> None:
        self.function, self._key = function, _identity(function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.function)


def _identity(function: Any) -> Any:
    """A library's function goes by its name, which a copy from a file shares."""
    module = sys.modules.get(getattr(function, "__module__", ""))
    is_named = hasattr(function, "__name__") and not getattr(function, "__closure__", None)
    if module and is_named and is_library(getattr(module, "__file__", None) or ""):
        code = function.__code__.co_code if function.__name__ == "<lambda>" else b""
        return module.__name__, function.__name__, code
    return closed(function)


def is_tree(value: Any) -> bool:
    """The library's own modules, such as a law or another model, are not taken apart."""
    return isinstance(value, (dict, eqx.Module)) and not isinstance(value, Stored)


def is_tree_of_floats(value: Any) -> bool:
    """A class's field that also holds whole numbers or text is left as it is."""
    leaves = jax.tree.leaves(value) if is_tree(value) else []
    return bool(leaves) and all(_is_real(leaf) or callable(leaf) for leaf in leaves)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _form(leaf: Leaf) -> Any:
    fixed, structure = jax.tree.flatten(leaf.tree.args[0])
    return structure, fingerprint(fixed)


def _is_numbers(node: Any) -> bool:
    """A list of numbers is one array, as it is elsewhere among the parameters."""
    is_list = isinstance(node, (list, tuple)) and len(node) > 0
    return is_list and all(isinstance(v, (int, float)) or _is_numbers(v) for v in node)


def _filled(skeleton: Any, arrays: list) -> Any:
    given = iter(arrays)
    return jax.tree.map(lambda leaf: next(given) if leaf is ... else leaf, skeleton)


def flattened(name: str, tree: Any) -> dict[str, Any]:
    """Its parameters by their names: all numbers in a dictionary, and the floats in a module."""
    tree = jax.tree.map(lambda leaf: Fixed(leaf) if callable(leaf) else leaf, tree)
    paths, structure = jax.tree.flatten_with_path(tree, _is_numbers if type(tree) is dict else None)
    fixed: list = []
    values: dict[str, Any] = {}
    for path, value in paths:
        in_module = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
        if isinstance(value, str) or (in_module and not _is_real(value)):
            fixed.append(np.asarray(value) if eqx.is_array(value) else value)
        else:
            fixed.append(...)
            values[f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"] = value
    rebuild, leaves = (
        functools.partial(_filled, jax.tree.unflatten(structure, fixed)),
        [*map(Leaf, values)],
    )
    for leaf in leaves:
        leaf.owner, leaf.tree = name, rebuild
    return dict(zip(leaves, values.values()))


def leaves_of(name: object, names: Iterable[str]) -> list[Leaf]:
    return [leaf for leaf in names if isinstance(leaf, Leaf) and leaf.owner == name]


def by_leaves(new: Mapping[str, Any], old: Iterable[str]) -> dict[str, Any]:
    """New values, with each tree among them as its arrays."""
    flat: dict[str, Any] = {}
    for name in new:
        if not (leaves := leaves_of(name, old)):
            flat[str(name)] = new[name]
        elif list(arrays := flattened(name, new[name])) == leaves:
            flat |= arrays
        else:
            raise ModelError(
                f"The new {name} must have the form of the old, with the same functions and the "
                f"arrays {', '.join(leaves)}. For another, build the model again."
            )
    return flat
