"""The source code of the `simulate` call that would reproduce a study."""

import inspect
from typing import Any

from sklearn.base import BaseEstimator

from skenrich._data.plain import describe_object
from skenrich._protocol.protocol import TrialProtocol

_NOT_IN_THE_RESULT: tuple[str, ...] = ("design", "scenario", "n_jobs", "progress")
_STATED_BY_A_PROTOCOL = ("alpha", "stage1_propensity")


def write_call(design: Any, arguments: dict[str, Any]) -> str:
    """Return the `simulate` call as text, one argument on each line, without those that are off."""
    lines = [_code_of(design), _code_of(arguments["scenario"])]
    left_out = _NOT_IN_THE_RESULT
    if isinstance(design, TrialProtocol):
        left_out += _STATED_BY_A_PROTOCOL
    for name, value in arguments.items():
        is_off = value is None or (value is False and name != "closed_test")
        if not is_off and name not in left_out:
            lines.append(f"{name}={_code_of(value)}")
    return "simulate(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def _code_of(value: Any) -> str:
    """Return the code that would construct `value`, with only the settings that are not defaults.

    An estimator's own repr will not do: it sorts a family's names, and cuts long settings short.
    """
    if not isinstance(value, BaseEstimator):
        return describe_object(value)
    defaults = inspect.signature(type(value)).parameters
    settings = []
    for name, setting in value.get_params(deep=False).items():
        code = _code_of(setting)
        if name not in defaults or code != describe_object(defaults[name].default):
            settings.append(f"{name}={code}")
    return f"{type(value).__name__}({', '.join(settings)})"
