"""The families of `drawn`. DRAWS sets how many of each, and IDLE the numbers of idle states."""

import inspect
import os

import numpy as np
import pytest
from drawn import motion, rest, studies

FAMILIES = [*rest.FAMILIES, *motion.FAMILIES, *studies.FAMILIES]
# By default a few families are each taken past one of the sizes at which a method changes.
LARGE = {rest.cut_chain: 1030, rest.spectrum: 1510, rest.wells: 2510}


def sizes(family):
    takes_idle = "idle" in inspect.signature(family).parameters
    chosen = os.environ.get("IDLE", f"0 {LARGE.get(family, 0)}").split()
    return sorted({int(idle) for idle in chosen if takes_idle or idle == "0"})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("DRAWS", 2))))
@pytest.mark.parametrize(
    ("family", "idle"),
    [pytest.param(f, idle, id=f"{f.__name__}-{idle}") for f in FAMILIES for idle in sizes(f)],
)
def test_a_drawn_problem(family, idle, seed):
    family(np.random.default_rng(seed), idle)
