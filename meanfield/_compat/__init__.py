"""Every use of a private or unstable part of JAX, XLA, equinox and diffrax.

No other folder names one. Each has a test in tests/meanfield/compat, which fails when it changes.
"""
