"""The subjects who were lost to follow-up, which only a `Trial` can tell from those still pending."""

from typing import NamedTuple

from skenrich._typing import Array


class Lost(NamedTuple):
    """Counts of shape (stage, stratum, arm), like those of a `Tally`."""

    censored: Array  # lost after some follow-up, so a tally has them among the known
    unseen: Array  # lost without any outcome or follow-up

    @property
    def total(self) -> Array:
        """The counts of both kinds together."""
        total: Array = self.censored + self.unseen
        return total

    def up_to(self, n_stages: int) -> "Lost":
        """Return the counts of the first `n_stages` stages."""
        return Lost(self.censored[:n_stages], self.unseen[:n_stages])
