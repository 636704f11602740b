"""The package's public objects by name, found without importing the layers above this one."""

import importlib
from typing import Any

_MODULES = ("", ".learners", ".baselines", ".model_selection", ".survival", ".confirmatory")


def public(name: Any) -> Any:
    """Return the public class or function of this name that a design could hold, or None."""
    for module in map(importlib.import_module, (f"skenrich{suffix}" for suffix in _MODULES)):
        if isinstance(name, str) and name in module.__all__:
            return getattr(module, name)
    return None
