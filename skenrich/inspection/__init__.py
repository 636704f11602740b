"""Whether a design is worth running, and whom it enrols."""

from skenrich.inspection._explain import explain
from skenrich.inspection._gain import EnrichmentGain, enrichment_gain

__all__ = ["EnrichmentGain", "enrichment_gain", "explain"]
