"""`busy_period`: which law answers for which queue."""

from typing import Any

import numpy as np

import meanfield as mf

from .._arguments import is_known, numbers
from .._tolerances import LAST_DIGITS
from ._heavy_traffic import HeavyTrafficApproximation
from ._takacs import BusyPeriod, DeterministicBusyPeriod, MarkovianBusyPeriod

laws = mf.laws


def time_law(law: Any, name: str) -> laws.Continuous:
    """A law of positive times with a finite mean. A number is the rate of an exponential one."""
    if not isinstance(law, laws.Law):
        if hasattr(law, "cdf"):
            raise mf.ModelError(
                f"{name} must be a law from meanfield.laws, such as Exponential(1)."
            )
        rate = numbers(law, name)
        if is_known(rate) and not np.all(np.asarray(rate) > 0):
            raise mf.ModelError(f"{name} is {law}, but must be a positive rate or a law.")
        return laws.Exponential(rate)
    if not isinstance(law, laws.Continuous) or isinstance(law, laws.Normal):
        raise mf.ModelError(f"{name} must be a law of positive times, but is {law}.")
    places, masses = law.atoms()
    if is_known(places, masses) and np.any((np.asarray(places) == 0) & (np.asarray(masses) > 0)):
        raise mf.ModelError(f"{name} must be a law of positive times, but {law} can be 0.")
    return law


def _is_exponential(law: laws.Law) -> bool:
    if isinstance(law, laws.Gamma):
        return is_known(law.shape) and bool(law.shape == 1)
    if isinstance(law, (laws.PhaseType, laws.Hyperexponential, laws.Hypoexponential)):
        return np.size(law.initial if isinstance(law, laws.PhaseType) else law.rates) == 1
    return isinstance(law, laws.Exponential) or (isinstance(law, laws.Erlang) and law.k == 1)


def busy_period(arrival: Any, service: Any) -> BusyPeriod | HeavyTrafficApproximation:
    """The law of a single server's busy period. Its attribute `exact` says whether it is exact.

    It is, for exponential times between arrivals. For others it is the heavy-traffic form (9).

    Args:
        arrival: the law of the time between arrivals, or the rate of Poisson arrivals.
        service: the law of a service time, or the rate of an exponential one.

    >>> law = busy_period(laws.Exponential(0.9), laws.Erlang(2, rate=2))
    >>> print(f"{law.mean():g} {law.pdf(10):g}")
    10 0.0106979
    """
    arrival, service = time_law(arrival, "arrival"), time_law(service, "service")
    rate = 1 / arrival.mean()
    load = rate * service.mean()
    if is_known(load) and not load <= 1 + LAST_DIGITS:
        raise mf.ModelError(
            f"The load is {load:.6g}, so a busy period may never end. Its law needs a load of at "
            f"most 1: lower the arrival rate, or shorten the service."
        )
    if not _is_exponential(arrival):
        return HeavyTrafficApproximation(arrival, service)
    if isinstance(service, laws.Deterministic):
        return DeterministicBusyPeriod(rate, service)
    closed = _is_exponential(service) and not isinstance(service, laws.Gamma)
    return (MarkovianBusyPeriod if closed else BusyPeriod)(rate, service)
