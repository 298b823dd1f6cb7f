"""Parameters that vary in time."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from .._errors import ModelError
from .._model.base import Model
from .._model.params import Params, shaped_like, unknown
from .._model.tracing import call_for_array

Schedule = Mapping[str, Callable[[Array], Any]]


def check_schedule(model: Model, schedule: Any) -> None:
    if not isinstance(schedule, Mapping):
        raise ModelError("schedule must be a dictionary such as {'arrival': lambda t: 1 + t}.")
    for name, function in schedule.items():
        if name not in model.params:
            raise ModelError(unknown("parameter", name, model.params))
        if not callable(function):
            raise ModelError(f"The schedule of {name!r} must be a function of the time.")


def values_at(model: Model, schedule: Schedule, t: Array) -> Params:
    values = Params()
    for name, function in schedule.items():
        label = f"The schedule of {name!r}"
        values[name] = shaped_like(model.params[name], call_for_array(function, label, t), name)
    return values


def model_at(model: Model, schedule: Schedule, t: Array) -> Model:
    return model._with(values_at(model, schedule, t)) if schedule else model
