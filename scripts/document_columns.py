#!/usr/bin/env python3
"""Write docs/columns.md from the registries of columns and flags."""
# ruff: noqa: E501

from collections.abc import Iterable
from pathlib import Path

from chunkfinder.measure.columns import PHYSICAL, STANDARD, SURVEY, Column
from chunkfinder.measure.doubts import noise, pieces, surroundings
from chunkfinder.measure.flags import DESCRIPTIONS
from chunkfinder.measure.screening.reliability import ACCURACY, TREE_SAMPLE

PAGE = Path(__file__).resolve().parent.parent / "docs" / "columns.md"

TEXT = """\
# Catalogue columns

<!-- Written by scripts/document_columns.py. Edit that script or the registries, not this page. -->

Every catalogue format has the same columns, in the order below. Pixel positions are 0-based in the
full cube, and bounds are inclusive. A standard column that the cube cannot support, such as a sky
position without a celestial WCS, holds NaN. A [physical](#physical-columns) one is left out.

## Units

| In the tables | Means |
|---|---|
| cube | The cube's unit, after `input.flux_unit`: Jy/beam, say |
| spectral | The spectral axis's unit, SI unless `input.spectral_unit` is set; channels without a spectral WCS; values are 0 without a spectral axis |
| integrated | The cube's unit times the spectral one: Jy Hz, say. Jy for an image or a single channel. It stays per beam if the beam is unknown |
| if physical | If `measure.physical` is true and the cube's unit is per beam |

## Standard columns

{standard}

- **Fluxes** come from the unsmoothed cube, with any baseline left in. A cube with a beam for each
  channel is converted channel by channel.
- **In a negative search** (`input.negate`), fluxes are those below the baseline and have the sign
  of the input. `snr_peak`, widths and sizes are positive.
- **Errors** use one noise for the whole cube: that of the search's statistics or, after smoothing
  or noise scaling, that of the unsmoothed, unscaled cube's negative voxels. The `_beam` errors are
  larger by the square root of the beam's area in pixels (or of `n_pixels`, if that is less). Quote
  those for interferometric cubes. Where the noise varies, prefer `flux_sum_error`.
- **`w50` and `w20`** come from the sum over the source's sky pixels in every channel, so they can
  exceed `spectral_extent`. They equal it if that sum has no positive peak.
- **Order** follows `measure.sort`. Ties go to the source whose first voxel, by z, y and x, is first.

## Survey columns

`measure.survey_columns: true` adds SoFiA's measurements. They describe the cube as it was
searched, so with `input.negate` their fluxes are negated.

{survey}

## Physical columns

Each is present if the cube and the search give what it needs.

{physical}

| Needs | Means |
|---|---|
| channels | More than one. All below need that too, but for `known.path` |
| frequency | A frequency or wavelength axis, or a velocity axis and a rest frequency |
| redshift | A velocity or redshift axis, or any other and a rest frequency (`input.rest_frequency`) |
| HI | A rest frequency within 0.1% of 1420.406 MHz |
| flux unit | Jy/beam with a beam, Jy/pixel, Jy/sr, K, or a multiple of one; and no `input.negate` |
| continuum | `input.negate`, a spectral WCS, and a `baseline`; or `continuum` or `ripple` with no noise scaling |
| known.path | A list of [known objects](known-objects.md) |

- **Velocities** stay in the header's frame (`SPECSYS`). Rest-frame widths are c Δf / f, with no
  correction for the channel width or for inclination.
- **`distance`** takes the whole redshift as expansion, so it is wrong where peculiar motion
  matters, and is NaN if the redshift is not positive. The mass in solar units is 49.7 D² S, with D
  in Mpc and S in Jy Hz (Meyer et al. 2017, PASA 34, 52).
- **Deconvolved sizes** are those of the Gaussian with the same Gaussian-weighted second moments, in
  the box of `outside_ratio`. They do not depend on where the mask ends. Noise usually gives a point
  source a small size, and gives NaN where no Gaussian fits.
- **Optical depths** assume that the absorber covers the continuum source. They are NaN where the
  line reaches zero or the continuum is not positive.

### Errors of positions and widths

A position's error is the mask's dispersion over the integrated S/N. A width's is half of `w20` less
`w50`, over the peak S/N of the spectrum. Each has a factor that was set on simulated galaxies, and
those along the spectrum grow with `outside_ratio`. All are in proportion to
`flux_total_error_beam`, so they are too small if that is: with Hanning-smoothed channels, say.
With no beam, they and `snr_integrated` take the voxels as independent, or are NaN if the unit is
per beam.

This is how often one error holds the truth, for 300 other galaxies with peaks of 4 to 25 times
the noise, half of them double-horned (`pytest -s tests/science/test_error_coverage.py`):

| Search | Found | `x` | `y` | `z` | `w50` | `w20` |
|---|---|---|---|---|---|---|
| 5 sigma | 275 | 74% | 72% | 73% | 64% | 68% |
| The same, grown to 3 sigma | 297 | 72% | 69% | 74% | 71% | 77% |
| Smooth and clip | 300 | 70% | 63% | 69% | 63% | 76% |

The errors of fluxes and masses are those of the noise within the mask. They do not cover flux that
the mask misses; `outside_ratio` measures that.

## Flags

`flags` is the sum of those that apply. For example, `flags & 3` picks sources at any edge.

{flags}

The last two come with advice on what to try, in the terminal, the report and `run.json`. Both look
at the voxels of no source in the cube that was searched, before its filter, and take the noise
from the negative ones among them.

| Flag | Set if |
|---|---|
| `flux_outside` | `outside_ratio` is above {much:g}, and that flux is {significant:g} times its noise. It is summed in the bounding box, widened on each side by the beam's FWHM (2 to 16 pixels) and by half its channels (3 or more). |
| `piece` | Another source of its sign has a box within a beam and {touching} channels. Or the nearest one within {beams} beams and {speed:g} km/s (16 to 256 channels) is joined to it: the middle third of the gap holds {bridge:g} times its noise. Close pairs of galaxies get it too. |

There is also advice if nothing is found, or if a channel, or one of 16 patches of sky, has over
{uneven:g} times the typical noise.

## Reliability

With `reliability` set, both signs are searched, and each positive candidate is compared with the
negative ones in the space of `reliability.features`. The reliability is 1 - q/p, where p and q are
sums of a Gaussian kernel over the positives and the negatives.

Large catalogues use approximate sums with a bounded error. The same sources are kept as with exact
sums, and their reliability is right to {accuracy:g}. With up to three features the cost is linear in
the candidates. With more it grows faster, and `auto_scale` judges each scale on an even sample of
at most {sample:,} negatives.

A run is refused if it has no more negatives than features, or if the features depend on each other.
"""


def table(heading: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(heading)
    lines = [f"| {' | '.join(cells)} |" for cells in [names, *rows]]
    return "\n".join([lines[0], "|" + "---|" * len(names), *lines[1:]])


def column_table(columns: Iterable[Column]) -> str:
    rows = ([f"`{c.name}`", c.dtype, c.unit.value, c.description] for c in columns)
    return table(["Column", "Type", "Unit", "Meaning"], rows)


def page() -> str:
    flags = ([str(int(f)), f"`{str(f.name).lower()}`", text] for f, text in DESCRIPTIONS.items())
    return TEXT.format(
        standard=column_table(STANDARD),
        survey=column_table(SURVEY),
        physical=table(
            ["Column", "Unit", "Needs", "Meaning"],
            ([f"`{c.name}`", c.unit.value, c.needs.value, c.description] for c in PHYSICAL),
        ),
        much=surroundings.MUCH_FLUX,
        significant=surroundings.SIGNIFICANT,
        bridge=pieces.BRIDGE_SNR,
        touching=pieces.TOUCHING_CHANNELS,
        beams=pieces.BRIDGED_BEAMS,
        speed=pieces.BRIDGED_SPEED,
        uneven=noise.UNEVEN,
        flags=table(["Value", "Name", "Meaning"], flags),
        accuracy=ACCURACY,
        sample=TREE_SAMPLE,
    )


if __name__ == "__main__":
    PAGE.write_text(page())
