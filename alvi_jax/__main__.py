"""`python -m alvi_jax` is the `alvi-jax` command."""

import sys

from ._cli import main

sys.exit(main())
