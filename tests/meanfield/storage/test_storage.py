"""Files of every format open whole. `write_fixtures.py` wrote them, with each release."""

import copy
import copyreg
import functools
import importlib
import io
import json
import os
import pickle
import pickletools
import pkgutil
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import meanfield as mf
import systems
from meanfield._storage import format as storage
from meanfield._storage import kinds, names
from meanfield._storage.legacy import Remnant
from meanfield._storage.loader import FORMAT
from meanfield._storage.stored import Stored
from systems import _names as systems_names

HERE = Path(__file__).parent
sys.path.append(str(HERE))  # the fixtures name `saved_definitions`
own = importlib.import_module("saved_definitions")
readings = importlib.import_module("saved_readings").readings

FORMATS = range(FORMAT + 1)
TABLES = {"meanfield": names, "systems": systems_names}
runs_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="The fixtures hold bytecode of Python 3.11."
)


@pytest.fixture(autouse=True)
def without_tracebacks(monkeypatch):
    """Once Dask is imported, each exception is pickled with the text of its traceback."""
    for cls in list(copyreg.dispatch_table):
        if issubclass(cls, Stored):
            monkeypatch.delitem(copyreg.dispatch_table, cls)


@functools.cache
def files(version):
    with tarfile.open(HERE / f"fixtures/format{version}.tar.xz") as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@functools.cache
def expected(version):
    return json.loads(files(version)["expected.json"])


def load(version, name):
    return pickle.loads(files(version)[f"{name}.cloudpickle"])


def named_globals(data):
    """Each (module, name) in a pickle and in the pickles within it, found without loading it."""
    texts, memo, last = [], [], None
    for op, argument, _ in pickletools.genops(data):
        if op.name == "STACK_GLOBAL":
            yield tuple(texts[-2:])
        if op.name == "MEMOIZE":
            memo.append(last)
        last = memo[argument] if op.name.endswith("BINGET") else argument
        if isinstance(last, str):
            texts.append(last)
        elif isinstance(argument, bytes) and re.match(rb"\x80[\4\5]\x95.*\.$", argument, re.S):
            yield from named_globals(argument)


def ours(data):
    return {pair for pair in named_globals(data) if pair[0].split(".")[0] in TABLES}


def assert_plain(data):
    assert ours(data) <= {("meanfield", "unpickle")}
    assert not re.findall(rb"(?:meanfield|systems)[\w./]*[./]_\w+", data)
    assert not [name for module, name in named_globals(data) if module.startswith("jax._src.array")]


def assert_reads(value, wanted):
    found = readings(value)
    for path, reading in wanted.items():
        if isinstance(reading, list) and not any(isinstance(item, str) for item in reading):
            assert_allclose(found[path], reading, rtol=1e-5, atol=1e-7, err_msg=path)
        else:
            assert found[path] == reading, path


@runs_bytecode
@pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for name in expected(FORMAT) for v in FORMATS if name in expected(v)],
)
def test_a_file_opens_whole_and_is_saved_again_as_plain_data(version, name):
    for writer in (pickle, cloudpickle):
        if (data := files(version).get(f"{name}.{writer.__name__}")) is None:
            continue
        if writer is pickle and name.startswith("notebook") and b"<cell>" not in data:
            continue  # it names a class of the script that wrote it
        pickle.loads(data)  # a class that is stored by value is filled in each time
        value = pickle.loads(data)
        again = writer.dumps(value)
        assert_plain(again)
        assert b"Remnant" not in again
        # Reading takes the time, so one of the two goes through both steps.
        assert_reads(value if writer is pickle else pickle.loads(again), expected(version)[name])


@runs_bytecode
@pytest.mark.parametrize("version", FORMATS)
def test_loaded_models_solve(version):
    sis = load(version, "trajectory").model
    assert_allclose(mf.equilibrium(sis.replace(β=4)).metrics["I"], 0.75)
    assert load(version, "unbounded").replace(levels=5).initial_state().size == 5
    assert load(version, "sized").rates(np.ones(1), 2)[0] == 1.5
    second = jax.tree.map(lambda a: a[1], load(version, "batch"))
    assert_allclose(mf.equilibrium(second.model).x, second.x)
    assert load(version, "cancelling")._structure.rates_cancel
    assert load(version, "large")._structure is not None
    assert load(version, "fold_curves").plot().patches or version == 0


FRESH = """
import pickle, sys
files = pickle.load(sys.stdin.buffer)
assert "meanfield" not in sys.modules
for system, model, reduced, queue, law in 2 * files:
    system, model, reduced, queue, law = map(pickle.loads, (system, model, reduced, queue, law))
    import jax, numpy as np
    assert system.arrival.dtype == float
    assert len(jax.tree.leaves(model)) == 2 and model.replace(crews=3).crews == 3
    assert len(jax.tree.leaves(reduced.reduction())) == 2 and reduced.drift(np.zeros(1)) == 1
    assert len(jax.tree.leaves(model.process(5))) == 3
    assert type(queue)(percent=50).load == 0.5
    assert not law or abs(law.cdf(1.0) - 0.8646647) < 1e-7
import meanfield as mf
print(float(mf.equilibrium(model).x[0]))
"""


@runs_bytecode
def test_a_fresh_process_opens_classes_from_a_notebook():
    cases = "loss", "notebook_model", "notebook_reduced", "notebook_unbounded", "notebook_law"
    given = [[files(v).get(f"{name}.cloudpickle", b"N.") for name in cases] for v in FORMATS]
    done = subprocess.run(
        [sys.executable, "-c", FRESH],
        input=pickle.dumps(given),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": str(Path(mf.__file__).parents[1])},
    )
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) == pytest.approx(0.2)


@pytest.mark.parametrize("version", range(2))
def test_every_global_of_an_old_file_resolves(version):
    pickles = [data for name, data in files(version).items() if name != "expected.json"]
    finder = pickle.Unpickler(io.BytesIO(b"\x80\4N."))
    finder.load()  # which sets the protocol that allows dotted names
    unlisted = []
    for module, name in set().union(*map(ours, pickles)):
        finder.find_class(module, name)
        # A name that is not listed would be lost when it moves.
        if name.split(".")[0] not in kinds._former(module) and "._" in module:
            unlisted.append((module, name))
    assert not unlisted


class AfterEveryMove(pickle.Unpickler):
    """Reads as if no private name were left in its place."""

    def find_class(self, module, name):
        kind = kinds._former(module).get(name)
        return kinds.find(kind) if kind else super().find_class(module, name)


@runs_bytecode
@pytest.mark.parametrize("version", range(2))
def test_old_files_need_nothing_that_is_discarded(version):
    for name, data in files(version).items():
        if name.endswith(".cloudpickle"):
            assert b"Remnant" not in cloudpickle.dumps(AfterEveryMove(io.BytesIO(data)).load()), (
                name
            )


@pytest.mark.parametrize("package", TABLES)
def test_every_line_of_the_tables_resolves(package):
    for kind in TABLES[package].KINDS:
        value = kinds.find(f"{package}:{kind}")
        assert kinds.kind_at(value.__module__, value.__qualname__) == f"{package}:{kind}"
    for module in (f"{package}.{inner}" for inner in TABLES[package].FORMER):
        for name, kind in kinds._former(module).items():
            found, wanted = getattr(importlib.import_module(module), name), kinds.find(kind)
            assert found is wanted or wanted is Remnant or issubclass(wanted, found), name


def test_every_class_that_can_be_stored_has_a_kind():
    for package in (mf, systems):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if "__main__" not in module.name:
                importlib.import_module(module.name)

    def final(cls):
        below = [c for c in cls.__subclasses__() if c.__module__.split(".")[0] in TABLES]
        below = [c for c in below if hasattr(sys.modules[c.__module__], c.__name__)]  # no doctest's
        return {leaf for c in below for leaf in final(c)} or {cls}

    never_in_a_result = {
        "Critical",
        "Groups",
        "_Fluctuations",
        "Piecewise",
        "_Reversed",
        "_ScheduledNodes",
    }
    never_in_a_result |= {"Sliding", "Totalled"}
    assert {cls.__name__ for cls in final(Stored) if not kinds.kind_of(cls)} <= never_in_a_result


def test_a_name_may_leave_a_module_that_stays(monkeypatch):
    kinds.find("meanfield:Equilibrium")
    monkeypatch.delattr("meanfield._equilibria.point.Equilibrium")
    assert pickle.loads(b"cmeanfield._equilibria.point\nEquilibrium\n.") is mf.Equilibrium
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("meanfield._model.never_there")


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", FORMAT + 1)
        data = pickle.dumps(systems.ASIP(1, [2]))
    with pytest.raises(mf.ModelError, match=f"format {FORMAT + 1}, so a later version"):
        pickle.loads(data)
    with pytest.raises(mf.ModelError, match="later version"):
        mf.unpickle(FORMAT, "meanfield:NotYetInvented", {}, None)


def test_only_functions_tie_a_file_to_its_python(monkeypatch):
    with_code = pickle.dumps(mf.laws.FromLaplace(lambda s: 1 / (1 + s)))
    without = cloudpickle.dumps((systems.ControlledQueue(1), own.Workshop(1)))
    monkeypatch.setattr(storage, "_PYTHON", "3.99")
    assert pickle.loads(without)[1].failure == 1
    with pytest.raises(mf.ModelError, match=r"bytecode of Python 3\.\d+, which Python 3\.99"):
        pickle.loads(with_code)


@pytest.mark.parametrize("writer", [pickle, cloudpickle], ids=lambda writer: writer.__name__)
def test_what_is_shared_is_stored_once(writer):
    weights = np.random.default_rng(0).random(10_000)
    model = mf.ode(lambda x, p: p.a - x * (weights @ (x * weights)), [0.0], {"a": 1})
    models = [model, model, *(model.replace(a=a) for a in range(20))]
    data = writer.dumps(models)
    assert len(data) < 1.1 * len(writer.dumps(model))
    loaded = pickle.loads(data)
    assert loaded[0] is loaded[1] and loaded[0]._x0 is loaded[2]._x0
    assert jax.tree.structure(loaded[2]) == jax.tree.structure(model)  # so nothing compiles again


class Labelled(own.Workshop):
    @functools.cached_property
    def label(self):
        return "workshop"


def test_cached_properties_are_not_stored():
    model = Labelled(1)
    before = pickle.dumps(model)
    assert model.label and pickle.dumps(model) == before


def test_copies_do_not_go_through_the_format(monkeypatch):
    model = mf.ode(own.logistic, [0.1], {"growth": 2})
    values = [model, systems.CSMA([(0, 1)], 0.1, 1, 1, backoff_factor=lambda n: n + 1)]
    monkeypatch.setattr(storage, "_by_value", None)
    for copier in (copy.copy, copy.deepcopy):
        for value in values:
            assert (new := copier(value)) is not value
            assert jax.tree.structure(new) == jax.tree.structure(value)
        assert copier(model.params).growth == 2
        assert copier(mf.SolverError("Stopped.", 3)).partial == 3
        assert copier(mf.Limit(3, "sites")) == (3, "sites")


class Locked(own.Workshop):
    def __getstate__(self):
        return {"failure": self.failure + 1, "repair": self.repair}


def test_a_class_may_store_itself_in_its_own_way():
    assert pickle.loads(cloudpickle.dumps(Locked(1))).failure == 2
