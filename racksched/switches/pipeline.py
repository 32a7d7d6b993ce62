"""A P4 program as the built-in switch runs it."""

import random
from collections.abc import Callable, Mapping

from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower


class Pipeline(PythonProgram):
    def __init__(
        self,
        files: Mapping[str, str],
        entry: str,
        random_bits: Callable[[int], int] = random.getrandbits,
    ) -> None:
        super().__init__(lower(files, entry), random_bits)
