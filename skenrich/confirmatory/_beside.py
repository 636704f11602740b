"""The words for one test's boundary, in a trial that another rule can stop."""

from skenrich._stats.boundaries import Boundary
from skenrich._stats.monitoring import Monitor
from skenrich.confirmatory._boundaries import describe_boundary

CLOSED = "the closed test"
SEQUENTIAL = "the sequential test"
_STOPS = " The trial stops for efficacy when the boundary is crossed."


def can_stop(monitor: Monitor) -> bool:
    """Whether a sequential test has any rule that ends a trial early."""
    return monitor.boundary.efficacy is not None or monitor.futility is not None


def describe_spending(boundary: Boundary, test: str, other: str | None) -> str:
    """How `test` spends its level. `other` names another rule that can stop the trial early."""
    if other is None or boundary.efficacy is not None:
        return describe_boundary(boundary)
    return (
        f"{test.capitalize()} can pass only at the last stage, at its one-sided level of "
        f"{boundary.alpha:g}. It does not pass in a trial that {other} stops before then."
    )


def beside(sentences: list[str], boundary: Boundary, test: str, other: str | None) -> list[str]:
    """The description of a test on its own, made true of a trial that the `other` rule can stop."""
    if other is None or boundary.efficacy is not None:
        return sentences
    alone = describe_boundary(boundary)
    together = describe_spending(boundary, test, other)
    return [text.replace(alone, together).replace(_STOPS, "") for text in sentences]
