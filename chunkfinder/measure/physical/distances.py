"""Luminosity distances, from astropy's cosmologies."""

from __future__ import annotations

import numpy as np

from chunkfinder.config.sections.output import Cosmology
from chunkfinder.cube.coordinates import Floats

# Importing astropy.cosmology would add half to the time of a small search. This Chebyshev series
# gives its Planck18 comoving distance over z, in Mpc, to 1e-10 from z = 0 to 1.
_PLANCK18 = (
    3903.67767141, -521.506910256, 10.2009621792, 3.86547873728, -0.635821394519, 0.0269890978791,
    0.00776485804577, -0.00181466667684, 0.000140641760709, 1.58030373364e-05, -5.93731761183e-06,
    6.76135889956e-07, 1.84030131403e-08,
)  # fmt: skip
_DEGREE = 24  # of a series in ln(1 + z), which spares an integral for each source


def luminosity_distance(redshift: Floats, cosmology: Cosmology) -> Floats:
    """Return the distance in Mpc at each redshift; NaN where that is not positive."""
    chebyshev = np.polynomial.chebyshev
    z = np.where(redshift > 0, redshift, np.nan)
    distance = np.full(len(z), np.nan)
    if cosmology == "Planck18":
        distance[z <= 1] = chebyshev.chebval(2 * z[z <= 1] - 1, _PLANCK18)
    if (left := np.isnan(distance) & np.isfinite(z)).any():
        from astropy import cosmology as models

        model = (
            getattr(models, cosmology)
            if isinstance(cosmology, str)
            else models.FlatLambdaCDM(**cosmology)
        )
        series = chebyshev.Chebyshev.interpolate(
            lambda log: model.comoving_transverse_distance(np.expm1(log)).value / np.expm1(log),
            _DEGREE,
            [0, max(np.log1p(z[left].max()), 3)],
        )
        distance[left] = series(np.log1p(z[left]))
    return np.asarray(distance * z * (1 + z))
