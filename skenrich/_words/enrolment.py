"""Sentences on enrolment for designs of both modes. This module imports nothing, so policies can use it."""

ENROLS_EVERYONE = "Every stage enrols all eligible candidates."
_ALLOCATIONS = {
    "neyman": "Later stages allocate more subjects to the arm whose outcome varies more (Neyman allocation)",
    "joint": "The chance of treatment is optimised together with the mixture, by the joint objective",
    "stagewise": "The chance of treatment is optimised together with the mixture, for Stage 2 alone",
}


def describe_budget(rate: float | None) -> list[str]:
    """Return a sentence on the screening budget (the least acceptance rate), if there is one."""
    if rate is None:
        return []
    return [f"Each stage must expect to accept at least {100 * rate:.3g}% of its candidates."]


def describe_allocation(allocation: str, least: float, penalty: float = 0.0) -> str:
    """Say how later stages randomise. `least` is the least probability that either arm may have."""
    if allocation == "fixed":
        return "Later stages randomise as Stage 1 did."
    text = f"{_ALLOCATIONS[allocation]}, between {least:g} and {1 - least:g}"
    if penalty:
        text += f", with a penalty of {penalty:g} on its change"
    return f"{text}."


def describe_screening(rate: float, size: int, stage: int) -> str:
    """Say how many candidates must be screened to enrol `size` subjects at this acceptance `rate`."""
    return (
        f"Expect to accept {rate:.1%} of candidates: screen about {size / rate:,.0f} to enrol the "
        f"planned {size:,} in Stage {stage}."
    )
