"""Models written with `mf.objects`, for the tests of that and of `mf.sojourn`."""

import jax.numpy as jnp
import numpy as np

import meanfield as mf


def poisson(s, x, p):
    return p.load, {"jobs": s.jobs + 1}


def shorter_of_two(s, x, p):
    return p.load * (x.at_least(jobs=s.jobs) + x.at_least(jobs=s.jobs + 1)), {"jobs": s.jobs + 1}


def finish(s, x, p):
    return s.jobs > 0, {"jobs": s.jobs - 1}


def steal(s, t, x, p):
    return p.probe * (s.jobs == 0) * (t.jobs > 1), {"jobs": s.jobs + 1}, {"jobs": t.jobs - 1}


def queues(arrive=poisson, serve=finish, jobs=None, params=None, **options):
    moves = {"arrive": arrive, "finish": serve}
    return mf.objects({"jobs": jobs}, moves, {}, params or {"load": 0.7}, queue="jobs", **options)


def stealing(load=0.9, probe=5, **options):
    return queues(params={"load": load, "probe": probe}, meetings={"steal": steal}, **options)


def phases(arrive=shorter_of_two, load=0.8, speed=(1.8, 0.2), odds=(0.9, 0.1), **options):
    """Hyperexponential service. An idle server already holds its next job's phase."""

    def serve(s, x, p):
        busy = (s.jobs > 0) * p.speed[s.phase]
        return [(busy * share, {"jobs": s.jobs - 1, "phase": k}) for k, share in enumerate(odds)]

    params = {"load": load, "speed": speed} | options.pop("params", {})
    attributes = {"jobs": options.pop("jobs", None), "phase": len(odds)}
    moves = {"arrive": arrive, "finish": serve}
    return mf.objects(attributes, moves, {"jobs": 0, "phase": 0}, params, queue="jobs", **options)


def two_speeds(arrive=poisson, load=0.4, **options):
    def serve(s, x, p):
        return (s.jobs > 0) * jnp.where(s.speed == "fast", p.fast, p.slow), {"jobs": s.jobs - 1}

    return mf.objects(
        {"speed": ["slow", "fast"], "jobs": options.pop("jobs", None)},
        {"arrive": arrive, "finish": serve},
        {"speed": {"slow": 0.25, "fast": 0.75}},
        {"load": load, "slow": 0.8, "fast": 2.0} | options.pop("params", {}),
        queue="jobs",
        **options,
    )


def bikes(capacity=10, fleet=6.0):
    def take(s, x, p):
        return p.demand * (s.bikes > 0), {"bikes": s.bikes - 1}

    def bring(s, x, p):
        return (p.fleet - x.mean("bikes")) * (s.bikes < capacity), {"bikes": s.bikes + 1}

    params = {"demand": 1.0, "fleet": fleet}
    return mf.objects({"bikes": capacity + 1}, {"take": take, "bring": bring}, {"bikes": 3}, params)


def phase_type_tail(initial, generator, ts):
    from scipy.linalg import expm

    return np.array([initial @ expm(generator * t).sum(axis=1) for t in ts])
