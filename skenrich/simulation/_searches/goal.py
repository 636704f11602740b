"""What a search for a size or a penalty counts as a success."""

from typing import Any, NamedTuple

from skenrich._data.problems import warn
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol
from skenrich._words.studies import describe_claim
from skenrich.confirmatory._closed_test import ClosedTest, default_test


class Goal(NamedTuple):
    """The success whose probability a search targets, with the `options` for `simulate` that measure it.

    A success is the `claim` of the closed test or, if that is None, passing the primary test.
    """

    claim: Any
    options: dict[str, Any]
    cautions: tuple[str, ...]

    @property
    def phrase(self) -> str:
        """The words that follow "power" in a summary to name the claim; empty without a claim."""
        return "" if self.claim is None else f" for {describe_claim(self.claim)}"


def goal_of(design: Any, claim: Any, options: dict[str, Any], result: str) -> Goal:
    """Return the goal of a search. `result` names the search's answer in a caution, as in "This size".

    A design for claims aims at any claim, unless its closed test is off or another test was given.
    """
    if isinstance(design, TrialProtocol):
        return _goal_of_protocol(design, claim, options)
    mode = unwrap(design).blueprint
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


def _goal_of_protocol(protocol: TrialProtocol, claim: Any, options: dict[str, Any]) -> Goal:
    has_claims = isinstance(protocol.analysis, ClosedTest)
    if protocol.analysis is None:
        has_claims = unwrap(protocol.design).blueprint.is_for_claims
    if claim is not None and not has_claims:
        raise ValueError("claim= needs a protocol whose analysis is a ClosedTest.")
    return Goal("any" if claim is None and has_claims else claim, options, ())
