import numpy as np
import pytest
from servers import queues

import meanfield as mf
from systems import RandomChoice


def admit(s, x, p):
    return p.load * (s.jobs < p.room), {"jobs": s.jobs + 1}


gate = queues(admit, jobs=10, params={"load": 1, "room": 3})


def idle(eq):
    return eq.metrics["jobs"][0]


def length(eq):
    return eq.metrics["mean_jobs"]


def test_a_threshold_alone_meets_a_constraint_exactly():
    best = mf.optimize(gate, idle, {"room": range(1, 9)}, [(length, None, 2)])
    assert best.converged and best.params["room"] == 4 and best.value == pytest.approx(0.2)
    assert "4 do not meet the constraints" in best.message
    with pytest.warns(UserWarning, match="no choice meets"):
        assert not mf.optimize(gate, idle, {"room": [3, 4, 5]}, [(length, None, 1)]).converged


def test_the_others_are_optimised_for_each_size():
    def cost(eq):
        return eq.metrics["mean_queue"] + 0.2 * eq.model.choices - 4 * eq.model.load

    best = mf.optimize(RandomChoice(0.5), cost, {"choices": [2, 3, 4], "load": (0.1, 0.99)})
    loads = np.linspace(0.1, 0.99, 20_001)[:, None]
    costs = {
        d: np.min(np.sum(loads ** ((d ** np.arange(1.0, 20) - 1) / (d - 1)), 1) - 4 * loads[:, 0])
        + 0.2 * d
        for d in (2, 3, 4)
    }
    assert best.converged and best.model.choices == best.params["choices"] == min(
        costs, key=costs.get
    )
    assert best.value == pytest.approx(min(costs.values()), abs=1e-7)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"room": [1, 2.5, 3]}, "whole values"),
        ({"room": range(0)}, "whole values"),
        ({"room": range(10**9)}, "over the limit"),
        ({"rom": range(3)}, "Unknown parameter"),
    ],
)
def test_refusals(bounds, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.optimize(gate, idle, bounds)
