"""For each system in the catalogue, a function from its settings to its report."""

from typing import Any

import meanfield as mf
import systems

from .._arguments import whole
from .report import Report, equilibria_report


def loss_network(**settings: Any) -> Report:
    model = systems.LossNetwork(**settings)
    return equilibria_report(model, ["blocking"], model.plot_landscape)


def csma(graph: Any, **settings: Any) -> Report:
    try:
        edges = [tuple(map(int, edge.split("-"))) for edge in str(graph).split(",") if edge]
    except ValueError:
        raise ValueError(f"graph must list edges, as in graph=0-1,1-2, not {graph!r}.") from None
    model = systems.CSMA(edges, **settings)
    report = equilibria_report(model, ["waiting_time"], model.plot_activity)
    report.add("headroom", "How far the arrivals can be scaled", model.headroom()._asdict())
    if not report.data["equilibria"]:
        report.add("long_run", "Where the flow goes", model.long_run())
    return report


def local_choice(**settings: Any) -> Report:
    model = systems.LocalChoice(**settings)
    return equilibria_report(model, ["mean_queue"], model.plot_tail)


def random_choice(**settings: Any) -> Report:
    model = systems.RandomChoice(**settings)
    return equilibria_report(model, ["mean_queue"], model.plot_tail)


def asip(arrival: Any, gates: Any, sites: Any) -> Report:
    if isinstance(gates, float):
        gates = [gates] * whole(10 if sites is None else sites, "sites")
    elif sites is not None:
        raise ValueError("Give sites with one rate for all gates, or else a list of gates alone.")
    model = systems.ASIP(arrival, gates)
    report = equilibria_report(model, ["mean_load"], lambda: model.plot_limits("busy_period"))
    names = "traversal_time", "load", "busy_period", "draining_time"
    laws = {name: getattr(model, name) for name in names}
    report.add("means", "Means", {name: law.mean() for name, law in laws.items()})
    report.add("deviations", "Standard deviations", {name: law.std() for name, law in laws.items()})
    extra = {"log_mean_busy_period": model.busy_period.log_mean(), "empty": model.load.pmf(0)}
    report.add("occupation", "Occupation", extra)
    return report


def controlled_queue(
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
