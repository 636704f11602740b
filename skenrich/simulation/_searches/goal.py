"""What a search for a size or a penalty counts as a success."""

from typing import Any, NamedTuple

from skenrich._data.problems import warn
from skenrich._plan.mode import Mode
from skenrich._words.studies import describe_claim
from skenrich.confirmatory._closed_test import default_test


class Goal(NamedTuple):
    """A `claim` of the closed test, or else the primary test; and the options for `simulate`."""

    claim: Any
    options: dict[str, Any]
    cautions: tuple[str, ...]

    @property
    def phrase(self) -> str:
        """Words to follow "power"."""
        return "" if self.claim is None else f" for {describe_claim(self.claim)}"


def goal_of(mode: Mode, claim: Any, options: dict[str, Any], result: str) -> Goal:
    """A design for claims aims at any claim, unless its closed test is off or another test was given."""
    closed = options.get("closed_test")
    other = options.get("estimator") or options.get("sequential_test")
    if claim is None and mode.is_for_claims and closed is not False and other is None:
        claim = "any"
    if claim is not None:
        if closed is False:
            raise ValueError("claim= needs a closed test, but closed_test is False.")
        if closed is None or closed is True:
            closed = default_test(mode)
            if options.get("alpha", closed.alpha) != closed.alpha:
                raise ValueError(
                    f"A claim is tested at its closed test's alpha={closed.alpha:g}, not at the estimator's "
                    f"alpha={options['alpha']!r}. Pass closed_test=ClosedTest(alpha=...)."
                )
        return Goal(claim, options | {"closed_test": closed}, ())
    if closed is None or closed is False:
        return Goal(None, options, ())
    caution = (
        f"{result} is for the power of the estimator's test of one average effect, not for the claims "
        "of closed_test, whose power may be much lower. Give claim= to aim at those."
    )
    warn(caution)
    return Goal(None, options, (caution,))
