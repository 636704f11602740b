"""What enrichment gains, against how many candidates it accepts."""

from typing import Any, Self

from skenrich._data.kinds import SCORED
from skenrich._data.settings import check_number
from skenrich._stats.wald import critical_value, wald_interval
from skenrich._typing import Seed
from skenrich.inspection import EnrichmentGain, enrichment_gain
from skenrich.inspection._gain import outcome_kind
from skenrich.plotting._display import BLUE, ORANGE, Display, ink, legend_above


class GainDisplay(Display):
    """The gain in benefit at each acceptance rate, with the design's own marked.

    Parameters
    ----------
    result : EnrichmentGain
        The result of :func:`~skenrich.inspection.enrichment_gain`.
    alpha : float, default=0.05
        One minus the level of the intervals. Each holds for its own rate, not for the best of them.

    Attributes
    ----------
    curve : DataFrame
        By acceptance rate: the ``gain``, its ``stderr``, ``ci_lower`` and ``ci_upper``.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import GainDisplay
    >>> design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)
    >>> display = GainDisplay.from_estimator(design, *make_trial(800, random_state=0))
    >>> float(display.curve.loc[1.0, "gain"])
    0.0
    """

    def __init__(self, result: EnrichmentGain, *, alpha: float = 0.05) -> None:
        if not isinstance(result, EnrichmentGain):
            raise TypeError(f"result must come from enrichment_gain; got {type(result).__name__}.")
        self._result = result
        self._alpha = check_number(alpha, "alpha", 0, 1)
        lower, upper = wald_interval(result.curve["gain"], result.curve["stderr"], alpha)
        self.curve = result.curve.assign(ci_lower=lower, ci_upper=upper)

    @classmethod
    def from_estimator(
        cls,
        design: Any,
        X: Any,
        y: Any,
        *,
        alpha: float = 0.05,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, X, y, random_state
            As for :func:`~skenrich.inspection.enrichment_gain`.
        alpha : float, default=0.05
            As for the class.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        GainDisplay
            The drawn display.
        """
        return cls(enrichment_gain(design, X, y, random_state=random_state), alpha=alpha).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, (6.4, 4.2)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        curve = self.curve
        result = self._result
        band = ax.fill_between(
            curve.index, curve["ci_lower"], curve["ci_upper"], color=BLUE, alpha=0.15, linewidth=0
        )
        margin = critical_value(self._alpha) * result.stderr
        entries = [
            (ax.plot(curve["gain"], color=BLUE)[0], "Only the highest ranked"),
            (band, f"{100 * (1 - self._alpha):g}% intervals"),
            (
                ax.errorbar(result.acceptance_rate, result.gain, margin, fmt="D", color=ORANGE),
                "This design",
            ),
        ]
        ax.axhline(0, color=ink(), linewidth=0.8)
        label = "Gain in benefit over baseline"
        if outcome_kind(result) in SCORED:
            label += ",\nas a difference in log-rank scores"
        ax.set(xlabel="Share of candidates accepted", ylabel=label)
        ax.xaxis.set_major_formatter("{x:.0%}")
        legend_above(ax, entries, 3)
