"""The kinds that are stored as what builds them, for their attributes hold in one process only."""

from collections.abc import Callable
from typing import Any, NamedTuple

import scipy

from .._model.jumps import Jumps
from .._numerics.program import Data


class Recipe(NamedTuple):
    parts: Callable[[Any], tuple]
    build: Callable[..., Any] = lambda cls, *parts: cls(*parts)


def _jump_parts(jumps: Jumps) -> tuple:
    return jumps.matrix.data, jumps.matrix.indices, jumps.matrix.indptr, jumps.matrix.shape


def _jumps(cls: type[Jumps], *parts: Any) -> Jumps:
    return cls(scipy.sparse.csr_array(parts[:3], parts[3]), parts[3][1:])


def _dataset_parts(dataset: Any) -> tuple:
    def described(variables: Any) -> dict:
        return {name: (v.dims, v.values, v.attrs) for name, v in variables.items()}

    return described(dataset.data_vars), described(dataset.coords), dataset.attrs


RECIPES: dict[str | None, Recipe] = {
    "meanfield:Constant": Recipe(lambda constant: (constant.value,)),
    "meanfield:Closure": Recipe(lambda closure: (closure.__wrapped__,)),
    "meanfield:Data": Recipe(Data.parts, lambda cls, *parts: cls.from_parts(*parts)),
    "meanfield:Jumps": Recipe(_jump_parts, _jumps),
    "meanfield:Spelling": Recipe(_dataset_parts),
}
