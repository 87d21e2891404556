"""How far a preview's levels lie from the picture's, as a whole and in each of its bands.

All values are in grey values.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.solution import PreviewLevels
from jpegmend.repair.thresholds.level import PREVIEW_BIAS

Floats = NDArray[np.float64]


def bias_covariance(preview: PreviewLevels, component: int) -> Floats:
    """[band, band]. Each band was levelled by the one above it, and so shares its error."""
    known = PREVIEW_BIAS.band_caution * preview.band_variances[:, component]
    own = PREVIEW_BIAS.own_share * known + PREVIEW_BIAS.band_spread**2 * (np.arange(len(known)) > 0)
    shared = (1 - PREVIEW_BIAS.own_share) * np.minimum.outer(known, known)
    return np.asarray(preview.errors[component] ** 2 + shared + np.diag(own))


def expected_bias(gaps: Floats, variances: Floats) -> float:
    """By each component's gap from the levels that are known to the preview's.

    Some cameras round down as they scale, so that all components of their previews lie too low.
    """
    spreads = variances + PREVIEW_BIAS.gap_spread**2
    misfits = (gaps - np.array([[0], [PREVIEW_BIAS.truncation]])) ** 2 / spreads
    true, truncated = -3 * np.log1p(misfits / 5).sum(axis=1)  # Student's t
    against = np.exp(true - truncated) * (1 / PREVIEW_BIAS.truncated_share - 1)
    return float(PREVIEW_BIAS.truncation / (1 + against))
