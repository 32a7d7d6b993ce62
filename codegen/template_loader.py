"""Loads our templates, and keeps what Jinja compiles them to in the build cache.

Compiling them takes most of the time of a command that generates a program.
"""

import marshal
import sys
from collections.abc import MutableMapping
from pathlib import Path
from types import CodeType
from typing import Any

import jinja2

from racksched.base.cbuild import cached_folder
from racksched.errors import RackSchedError

_CODE_FILE = "template.code"


class CachingLoader(jinja2.PackageLoader):
    """Where the cache cannot be used, it compiles each template afresh.

    `settings` must change whenever the environment's options or filters do.
    """

    def __init__(self, settings: object) -> None:
        super().__init__("racksched.templates", "")
        self._settings = settings

    def load(
        self,
        environment: jinja2.Environment,
        name: str,
        globals: MutableMapping[str, Any] | None = None,
    ) -> jinja2.Template:
        """Give the template called `name`. Jinja calls this."""
        if environment.extensions:  # they change the code, in ways that the cache cannot see
            return super().load(environment, name, globals)
        source, path, is_current = self.get_source(environment, name)

        def compile_into(folder: Path) -> None:
            compiled = environment.compile(source, name, path)
            (folder / _CODE_FILE).write_bytes(marshal.dumps(compiled))

        identity = source, path, self._settings, jinja2.__version__, sys.version
        try:
            stored = (cached_folder(identity, compile_into) / _CODE_FILE).read_bytes()
        except (RackSchedError, OSError, RuntimeError):  # the last, if the user has no home
            return super().load(environment, name, globals)
        code: CodeType = marshal.loads(stored)
        return environment.template_class.from_code(environment, code, globals or {}, is_current)
