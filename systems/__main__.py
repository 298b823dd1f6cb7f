"""`python -m systems` is the `meanfield` command."""

from ._command import main

raise SystemExit(main())
