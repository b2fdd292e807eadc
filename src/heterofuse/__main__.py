"""Lets ``python -m heterofuse`` run the command line."""

import sys

from heterofuse.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
