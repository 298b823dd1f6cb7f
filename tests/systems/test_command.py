import json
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
