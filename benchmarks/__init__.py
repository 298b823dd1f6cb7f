"""Speed beside other tools, in one run and at equal accuracy: `python -m benchmarks`."""
