import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import meanfield as mf
from meanfield import _limits as engine
from systems import _limits as built_in

TESTS = Path(__file__).parent


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_too_much_is_refused_under_a_cap_on_memory_and_time():
    env = {**os.environ, "PYTHONPATH": str(TESTS.parent)}
    done = subprocess.run([sys.executable, TESTS / "past_limits.py"], env=env, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for name, (message, _) in json.loads(done.stdout).items():
        assert message.startswith("ModelError") and "over the limit" in message, name


@pytest.mark.parametrize("table", [engine, built_in])
def test_the_manual_prints_every_limit(table):
    page = (TESTS.parent / "docs" / "limits.md").read_text(encoding="utf-8")
    limits = [value for value in vars(table).values() if isinstance(value, mf.Limit)]
    assert limits and [one for one in limits if f"| {one.most:,} | {one.what} |" not in page] == []
