import json
import os
import subprocess
import sys

import pytest

from systems._command import main


def test_default_is_the_papers_example(capsys, tmp_path):
    assert main(["loss-network", "--plot", str(tmp_path / "landscape.png")]) == 0
    assert "3 equilibria" in capsys.readouterr().out
    assert (tmp_path / "landscape.png").read_bytes().startswith(b"\x89PNG")


def test_json(capsys):
    assert main(["loss-network", "--json", "arrival=3,9", "capacity=20"]) == 0
    report = json.loads(capsys.readouterr().out)
    (eq,) = report["equilibria"]
    assert report["params"]["arrival"] == [3, 9]
    assert eq["kind"] == "stable"
    assert eq["metrics"]["load"][0] * eq["metrics"]["blocking"][0] == pytest.approx(3)
    assert eq["sensitivity"]["blocking"]["arrival"][0][0] > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["arival=1"], "Known: arrival"),
        (["arrival"], "NAME=VALUE"),
        (["arrival=fast"], "arrival must be a number"),
        (["arrival=-1,2"], "arrival[0] is -1"),
        (["--plot", "no/such/folder.png"], "folder does not exist"),
    ],
)
def test_bad_input_is_one_line(capsys, words, message):
    assert main(["loss-network", *words]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "systems", "loss-network", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "arrival=0.68,9" in done.stdout
    assert "jax" not in done.stderr.replace("meanfield_jax", "")


def test_overloaded_csma_says_where_it_goes(capsys, tmp_path):
    picture = str(tmp_path / "graph.svg")
    assert main(["csma", "arrival=0.5" + ",0.4" * 9, "--json", "--plot", picture]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["equilibria"], report["headroom"]["verdict"]) == ([], "saturated")
    assert report["long_run"]["mean_queue"][0] is None


@pytest.mark.parametrize(
    ("system", "mean"), [("local-choice", "2.99986"), ("random-choice", "2.35265")]
)
def test_balancing(capsys, tmp_path, system, mean):
    assert main([system, "load=0.9", "--plot", str(tmp_path / "tail.png")]) == 0
    assert mean in capsys.readouterr().out


def test_asip(capsys):
    assert main(["asip", "arrival=1.5", "gates=1,2,2,4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["means"]["busy_period"] == pytest.approx(6.3515625)


def test_controlled_queue(capsys, tmp_path):
    picture = str(tmp_path / "law.png")
    assert main(["controlled-queue", "service_scv=0", "--json", "--plot", picture]) == 0
    assert json.loads(capsys.readouterr().out)["tail"]["exponent"] == pytest.approx(-1.5, abs=0.05)


def test_vary(capsys, tmp_path):
    plot = tmp_path / "diagram.png"
    assert main(["loss-network", "--vary", "arrival[0]=0.005:2", "--json", f"--plot={plot}"]) == 0
    folds = [point["parameter"] for point in json.loads(capsys.readouterr().out)["points"]]
    assert folds == pytest.approx([0.0154716686560, 1.1314102347251], abs=1e-9)
    assert plot.exists()
    assert main(["loss-network", "--vary", "capacity=1:5"]) == 2


def test_a_second_run_compiles_nothing_new(tmp_path):
    def run():
        command = [sys.executable, "-m", "systems", "random-choice", "--json"]
        env = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
        env = {name: value for name, value in env.items() if not name.startswith("JAX_")}
        done = subprocess.run(command, env=env, capture_output=True, check=True)
        return done.stdout, done.stderr, sorted(tmp_path.glob("meanfield/*-cache"))

    first = run()
    assert first[2] and not first[1]
    assert run() == first


@pytest.mark.parametrize(
    "words",
    [
        "asip sites=1e12",
        "asip arrival=inf",
        "csma buffer=1e10",
        "csma backoff=1e30",
        "controlled-queue replicas=1e9",
        "local-choice levels=1e10",
        "random-choice load=nan",
        "loss-network --vary arrival[0]=0:inf",
        "loss-network --plot x.xyz",
    ],
)
def test_what_is_too_much_is_one_line_before_any_solving(capsys, words):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)


def test_prove(capsys):
    assert main(["loss-network", "--prove", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["completeness"].startswith("proof") and len(report["equilibria"]) == 3
