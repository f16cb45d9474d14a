"""`python -m pyomo_dp` is the `pyomo-dp` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
