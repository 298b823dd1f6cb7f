"""For each system in the catalogue, a function from its settings to its report."""

from typing import Any

import systems

from .report import Report, equilibria_report


def loss_network(**settings: Any) -> Report:
    model = systems.LossNetwork(**settings)
    return equilibria_report(model, ["blocking"], model.plot_landscape)
