"""Writes the generated headers into a folder, for linters and editors."""

import sys
from pathlib import Path

from racksched.base.output import write_files
from racksched.native.binding.headers import generated_headers

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python -m racksched.native FOLDER")
    write_files(Path(sys.argv[1]), generated_headers())
