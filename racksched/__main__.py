"""Lets `python -m racksched` stand for the `racksched` command."""

import sys

from racksched.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
