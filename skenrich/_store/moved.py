"""The current locations of classes that have moved, for pickles that use their old names.

A user's own model can hold a fitted design, as `FrozenEstimator(design)` does. That is pickled with
it, so the classes of a fitted rule must keep their fields, and be listed here if they move.
"""

_MODULES = {
    "skenrich._design.subgroups": "skenrich._subgroups.rule",
    "skenrich._design.tally": "skenrich._plan.tally",
    "skenrich._design.tilt": "skenrich._tilt.rule",
    "skenrich._subgroups.claims": "skenrich._subgroups.policies.claims",
    "skenrich._subgroups.comparators": "skenrich._subgroups.policies.comparators",
    "skenrich._subgroups.penalised": "skenrich._subgroups.policies.penalised",
    "skenrich._subgroups.policy": "skenrich._subgroups.policies.policy",
    "skenrich._tilt.interim": "skenrich._tilt.fitting.interim",
    "skenrich._tilt.surfaces": "skenrich._tilt.fitting.surfaces",
}
_CLASSES = {
    ("skenrich._subgroups.evidence", "Family"): ("skenrich._subgroups.cells.evidence", "Family"),
    ("skenrich._subgroups.policy", "Plan"): ("skenrich._subgroups.policies.policy", "StagePlan"),
    ("skenrich._subgroups.policy", "Seen"): ("skenrich._subgroups.policies.policy", "StageSummary"),
}


def current_name(module: str, name: str) -> tuple[str, str]:
    """Return the current module and name of the class that a pickle calls `module`.`name`."""
    return _CLASSES.get((module, name), (_MODULES.get(module, module), name))
