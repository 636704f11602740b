"""Sentences that both kinds of rule use."""

from skenrich._data.problems import warn

ENROLLED = (
    "the population that this trial was set to enrol, Stage 1 and the enriched Stage 2 together"
)
BASELINE = "the baseline population, as enrolled in Stage 1"


def screening_note(acceptance_rate: float, n_stage2: int) -> str:
    """How many candidates Stage 2 needs."""
    return (
        f"Expect to accept {acceptance_rate:.1%} of candidates: screen about "
        f"{n_stage2 / acceptance_rate:,.0f} to enrol the planned {n_stage2:,} in Stage 2."
    )


def interim_note(n_stage1: int, n_missing: int, direction: int) -> str:
    """What the design saw, and which way is up."""
    missing = f", of whom {n_missing:,} had no outcome and were left out of the estimates"
    return (
        f"Based on {n_stage1:,} Stage 1 subjects{missing * bool(n_missing)}. Effects are treated "
        f"minus control, and {'higher' if direction > 0 else 'lower'} outcomes are better."
    )


def divergence_note(divergence: float) -> str:
    """How far Stage 2 moves from baseline."""
    return f"Stage 2 differs from baseline by a KL divergence of {divergence:.3g} (0 is no change)."


def warn_if_costly(acceptance_rate: float, n_stage2: int) -> None:
    """Warn when screening would turn away nine candidates in ten."""
    if acceptance_rate < 0.1 - 1e-9:
        warn(
            f"{screening_note(acceptance_rate, n_stage2)} Set min_acceptance_rate, or a larger "
            "penalty, to screen fewer."
        )
