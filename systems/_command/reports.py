"""From the settings of a system in the catalogue to its report."""

from typing import Any

import meanfield as mf
import systems

from .. import _limits as limits
from .._arguments import whole
from .report import Report, diagram_report, equilibria_report


def _csma(graph: Any, **settings: Any) -> systems.CSMA:
    try:
        edges = [tuple(map(int, edge.split("-"))) for edge in str(graph).split(",") if edge]
    except ValueError:
        raise ValueError(f"graph must list edges, as in graph=0-1,1-2, not {graph!r}.") from None
    return systems.CSMA(edges, **settings)


def _asip(arrival: Any, gates: Any, sites: Any) -> systems.ASIP:
    if isinstance(gates, float):
        limits.SITES.require(count := whole(10 if sites is None else sites, "sites"), "Use fewer.")
        gates = [gates] * count
    elif sites is not None:
        raise ValueError("Give sites with one rate for all gates, or else a list of gates alone.")
    return systems.ASIP(arrival, gates)


def _loss_report(model: systems.LossNetwork, found: mf.Equilibria) -> Report:
    return equilibria_report(found, ["blocking"], model.plot_landscape)


def _csma_report(model: systems.CSMA, found: mf.Equilibria) -> Report:
    report = equilibria_report(found, ["waiting_time"], model.plot_activity)
    report.add("headroom", "How far the arrivals can be scaled", model.headroom()._asdict())
    if not report.data["equilibria"]:
        report.add("long_run", "Where the flow goes", model.long_run())
    return report


def _balancing_report(
    model: systems.LocalChoice | systems.RandomChoice, found: mf.Equilibria
) -> Report:
    return equilibria_report(found, ["mean_queue"], model.plot_tail)


def _asip_report(model: systems.ASIP, found: mf.Equilibria) -> Report:
    report = equilibria_report(found, ["mean_load"], lambda: model.plot_limits("busy_period"))
    names = "traversal_time", "load", "busy_period", "draining_time"
    laws = {name: getattr(model, name) for name in names}
    report.add("means", "Means", {name: law.mean() for name, law in laws.items()})
    report.add("deviations", "Standard deviations", {name: law.std() for name, law in laws.items()})
    extra = {"log_mean_busy_period": model.busy_period.log_mean(), "empty": model.load.pmf(0)}
    report.add("occupation", "Occupation", extra)
    return report


def _controlled_queue(
    arrival: Any, arrival_scv: Any, service_scv: Any, power: Any, seed: Any, **budget: Any
) -> Report:
    def law(mean: Any, scv: Any, name: str) -> mf.laws.Law:
        if not isinstance(scv, float) or not scv >= 0:
            raise ValueError(f"{name} is {scv}, but must be a number of at least 0.")
        return mf.laws.Gamma(1 / scv, 1 / (scv * mean)) if scv else mf.laws.Deterministic(mean)

    if not all(isinstance(value, float) and value > 0 for value in (arrival, power)):
        raise ValueError("arrival and power must each be one positive number.")
    queue = systems.ControlledQueue(
        law(1 / arrival, arrival_scv, "arrival_scv"),
        law(1.0, service_scv, "service_scv"),
        lambda length: arrival * (1 + arrival * length) ** -power,
    )
    run = queue.simulate(seed=whole(seed, "seed", 0), **budget)
    data = {"busy_periods": run.busy_periods.size, "cut_short": run.cut_short}
    report = Report(data | {"highest_load": run.loads.max(initial=0)}, [repr(run)], run.plot)
    try:
        report.add(
            "tail", "Exponent of the density, with its 95 % interval", run.tail_exponent()._asdict()
        )
    except mf.SolverError as error:
        report.data["tail"] = None
        report.tables.append(str(error))
    return report


_MODELS: dict[str, Any] = {
    "loss-network": (systems.LossNetwork, _loss_report),
    "csma": (_csma, _csma_report),
    "asip": (_asip, _asip_report),
    "local-choice": (systems.LocalChoice, _balancing_report),
    "random-choice": (systems.RandomChoice, _balancing_report),
}


def report_on(
    system: str, settings: dict[str, Any], vary: tuple[str, Any] | None, prove: bool
) -> Report:
    if system not in _MODELS:
        return _controlled_queue(**settings)
    build, describe = _MODELS[system]
    model = build(**settings)
    return diagram_report(model, *vary) if vary else describe(model, mf.equilibria(model, prove))
