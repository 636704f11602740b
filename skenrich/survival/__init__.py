"""Time-to-event outcomes, as one number for each subject that can serve as the outcome anywhere."""

from skenrich.survival._follow_up import cut_follow_up
from skenrich.survival._logrank import hazard_ratios, logrank_scores
from skenrich.survival._restricted_mean import restricted_mean

__all__ = ["cut_follow_up", "hazard_ratios", "logrank_scores", "restricted_mean"]
