"""Renders a user's own `control Pick`."""

import traceback
from collections.abc import Callable

import jinja2

from racksched.base.textfile import read_text
from racksched.errors import InputError
from racksched.model.rack import Rack

_MAX_BYTES = 1 << 16


def render_custom_select(rack: Rack, k: int, least: Callable[[str, str], str]) -> str:
    if (path := rack.custom_select) is None:
        return ""
    from jinja2.sandbox import SandboxedEnvironment

    if not path.is_file():
        raise rack.error("custom_select", f"{path} is not a file; check the path")
    text = read_text(path, _MAX_BYTES)
    sandbox = SandboxedEnvironment(undefined=jinja2.StrictUndefined, trim_blocks=True)
    try:
        return sandbox.from_string(text).render(k=k, min=least)
    except Exception as error:  # a template can raise anything
        raise InputError(f"{path}:{_line_of(error)}: {error}; fix the template") from None


def _line_of(error: Exception) -> int:
    if isinstance(error, jinja2.TemplateSyntaxError):
        return error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno or 1 for f in reversed(frames) if f.filename == "<template>"), 1)
