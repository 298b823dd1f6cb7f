"""Run the groups named on the command line, or all, each in a fresh process."""

import resource
import subprocess
import sys
from importlib import import_module

GROUPS = ["trajectories", "equilibria", "continuation", "finite"]

groups = sys.argv[1:] or GROUPS
if not set(groups) <= set(GROUPS):
    sys.exit(f"Known groups: {', '.join(GROUPS)}")
if len(groups) == 1:
    import_module(f"benchmarks.{groups[0]}").run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else kilobytes
    print(f"{groups[0]}: peak memory {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB\n")
else:
    for group in groups:
        subprocess.run([sys.executable, "-m", "benchmarks", group], check=True)
