"""`python -m botorch_qhsri` is the `qhsri` command."""

import sys

from botorch_qhsri._study.cli import main

if __name__ == "__main__":
    sys.exit(main())
