"""A model that an analysis makes out of another."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from .base import Model
from .dynamics import Dynamics
from .params import Params


class Derived(Model):
    """Further equations on the parameters of `base`, with no conservation laws to search for."""

    base: Dynamics

    _may_conserve: ClassVar[bool] = False

    @property
    def params(self) -> Params:
        return self.base.params

    def _with(self, params: Mapping[str, Any]) -> Self:
        return super()._with({"base": self.base.with_params(params)})
