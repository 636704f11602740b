"""Normal scores, which put a skewed or heavy-tailed column on the scale of a normal one."""

import numpy as np
from scipy.special import ndtri

from skenrich._typing import Array


def normal_scores(values: Array) -> Array:
    """Return Φ⁻¹((rank − ½) / n) for n values, where tied values share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - counts / 2) / len(values))[places])
