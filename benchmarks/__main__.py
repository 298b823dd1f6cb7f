"""Run the groups named on the command line, or all, each in a fresh process."""

import subprocess
import sys
from importlib import import_module

GROUPS = [
    "trajectories",
    "stiff",
    "reactions",
    "waits",
    "memory",
    "startup",
    "scaling",
    "equilibria",
    "continuation",
    "cycles",
    "metastability",
    "finite",
    "events",
    "environments",
    "delays",
    "large",
    "networks",
    "studies",
    "control",
]

groups = sys.argv[1:] or GROUPS
if not set(groups) <= set(GROUPS):
    sys.exit(f"Known groups: {', '.join(GROUPS)}")
if len(groups) == 1:
    print(groups[0], flush=True)
    import_module(f"benchmarks.{groups[0]}").run()
    print()
else:
    for group in groups:
        subprocess.run([sys.executable, "-m", "benchmarks", group], check=True)
