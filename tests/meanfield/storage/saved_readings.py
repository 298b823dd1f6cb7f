"""What a user can read from an object, as plain values. It runs under every release."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import xarray as xr

import meanfield as mf

# Beyond their attributes, by the name of the class.
CALLS = {
    "Bifurcation": lambda point: point.locate(point.equilibrium.model),
    "Refinement": lambda refined: [refined.metrics(1e4), refined.std(1e4)],
    "Escape": lambda way: way.mean_time(50),
    "ControlledQueue": lambda queue: queue.phi(1.0),
}


def _numbers(value):
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        return [str(item) for item in array.ravel()[:4]]
    flat = np.nan_to_num(array.real.astype(float), nan=-7, posinf=7, neginf=-8).ravel()
    return [*array.shape, *flat[:2].tolist(), float(np.abs(flat).sum())]


def _attribute(value, name):
    try:
        return getattr(value, name)
    except mf.ModelError:  # such as the stability of a batch
        return "refused"


def _parts(value):
    if isinstance(value, mf.Model):
        x = value.initial_state()
        x = 0.9 * x + 0.1 / x.size
        drift, metrics = jax.jit(lambda x: (value.drift(x), dict(value.metrics(x))))(x)
        text = re.sub(r"<function.*?>(?=[,)])", "function", repr(value))
        return {"repr": text, "params": value.params, "drift": drift, "metrics": metrics}
    if isinstance(value, mf.laws.Law):
        return {"repr": repr(value), "leaves": jax.tree.leaves(value)}
    if isinstance(value, mf.Process):
        return {"n": value.n, "model": value.model}
    if isinstance(value, BaseException):
        return {"text": str(value), "partial": getattr(value, "partial", None)}
    if isinstance(value, xr.Dataset):
        return {str(name): variable.values for name, variable in value.variables.items()}
    if isinstance(value, dict):
        return dict(dict.items(value))
    parts = {name: _attribute(value, name) for name in dir(value) if not name.startswith("_")}
    parts = {name: part for name, part in parts.items() if not callable(part)}
    if hasattr(value, "__len__") and len(value):
        parts |= {"length": len(value), "last": value[len(value) - 1]}
    return parts | {"calls": CALLS.get(type(value).__name__, lambda _: None)(value)}


def readings(value, path="", depth=0):
    """Each public attribute by its path. A model within a result is read by its parameters."""
    if value is None or isinstance(value, str):
        return {path: value and str(value)}
    if isinstance(value, (int, float, np.generic, np.ndarray, jax.Array, pd.DataFrame)):
        return {path: _numbers(value)}
    if depth and isinstance(value, mf.Model):
        return readings(value.params, path, depth)
    if depth > 3:
        return {}
    with warnings.catch_warnings(action="ignore"):
        parts = dict(enumerate(value[:3])) if type(value) in (list, tuple) else _parts(value)
    depth += type(value) not in (list, tuple)
    found = (readings(part, f"{path}.{name}", depth) for name, part in parts.items())
    return {key: item for some in found for key, item in some.items()}
