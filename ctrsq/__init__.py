"""Risk-sensitive reinforcement learning in continuous time.

The public names are listed in `__init__.pyi`, where editors and type checkers find them. Each loads
on first use, so that the command line answers before PyTorch has been imported.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import Any

_HOME_OF = {
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(name for name, home in _HOME_OF.items() if home != __name__)


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(_HOME_OF[name]), name)
    if name in _HOME_OF:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module 'ctrsq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
