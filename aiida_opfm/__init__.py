"""Maximally localised Wannier functions by the optimised projection functions method, for AiiDA."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

__version__ = '0.1.0'


def _lazy_names(package: str, **modules: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return ``__getattr__`` and ``__dir__`` for a package that loads each of these names' module on first use."""

    def load(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f'module {package!r} has no attribute {name!r}')
        return getattr(import_module(modules[name], package), name)

    return load, lambda: sorted({*vars(sys.modules[package]), *modules})
