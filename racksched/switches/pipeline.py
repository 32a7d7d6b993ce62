"""Compiles P4 text to Python in one call, for code that runs a program with no switch around it."""

import random
from collections.abc import Callable, Mapping

from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower


class Pipeline(PythonProgram):
    """The program in `files`, whose main file is `entry`. Raises InputError if it is refused."""

    def __init__(
        self,
        files: Mapping[str, str],
        entry: str,
        random_bits: Callable[[int], int] = random.getrandbits,
    ) -> None:
        super().__init__(lower(files, entry), random_bits)
