"""`python -m ensemble` is the `ensemble` command."""

import sys

from ensemble._cli import main

if __name__ == "__main__":
    sys.exit(main())
