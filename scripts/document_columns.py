#!/usr/bin/env python3
"""Write docs/columns.md from the registries of columns and flags."""
# ruff: noqa: E501

from collections.abc import Iterable
from pathlib import Path

from chunkfinder.measure.columns import STANDARD, SURVEY, Column
from chunkfinder.measure.flags import DESCRIPTIONS
from chunkfinder.measure.screening.reliability import ACCURACY, TREE_SAMPLE

PAGE = Path(__file__).resolve().parent.parent / "docs" / "columns.md"

TEXT = """\
# Catalogue columns

<!-- Written by scripts/document_columns.py. Edit that script or the registries, not this page. -->

Every catalogue format has the same columns. Pixel positions are 0-based in the full cube, and
bounds are inclusive. A column that the cube cannot support, such as a sky position without a
celestial WCS, holds NaN.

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

## Flags

`flags` is the sum of those that apply. For example, `flags & 3` picks sources at any edge.

{flags}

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
        flags=table(["Value", "Name", "Meaning"], flags),
        accuracy=ACCURACY,
        sample=TREE_SAMPLE,
    )


if __name__ == "__main__":
    PAGE.write_text(page())
