"""Results as a notebook shows them. The notebook's own style applies, light or dark."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from chunkfinder.engine.blocks import Shape
from chunkfinder.statistics.summary import Statistics

if TYPE_CHECKING:
    from astropy.table import Table

MOST_ROWS = 10
# Those that the catalogue has are shown, unless they hold no value.
_FORMATS = {
    "id": "d", "name": "s", "x": ".1f", "y": ".1f", "z": ".1f", "spectral": ".7g", "w50": ".4g",
    "flux_integrated": ".4g", "snr_peak": ".1f", "snr_matched": ".1f", "reliability": ".2f",
    "n_voxels": ",d",
}  # fmt: skip


def counted(count: int) -> str:
    return f"{count:,} source{'' if count == 1 else 's'}"


def sources_html(title: str, catalogue: Table, ids: Sequence[int], count: int = 0) -> str:
    """A heading, and the main columns for these IDs: the first of `count`, if there are more."""
    more = f" (the first {len(ids)} are shown)" if count > len(ids) else ""
    heading = f"<p><b>{escape(title)}</b>{more}</p>"
    if not ids or "id" not in catalogue.colnames:
        return heading
    # The user may have sorted the table, or taken rows out.
    rows = catalogue[[row for n in ids for row in np.flatnonzero(catalogue["id"] == n)]]
    cells = {
        name: [format(value, form) for value in rows[name].tolist()]
        for name, form in _FORMATS.items()
        if name in rows.colnames
    }
    names = [name for name, texts in cells.items() if set(texts) != {"nan"}]
    head = _row("th", names) + _row("th", (str(rows[name].unit or "") for name in names))
    body = "".join(_row("td", (cells[name][n] for name in names)) for n in range(len(rows)))
    return f"{heading}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def notes_html(shape: Shape, statistics: Statistics, warnings: Sequence[str]) -> str:
    """What was searched, at what level, and the warnings."""
    text = "Searched {2} x {1} pixels and {0} channels.".format(*shape)
    if math.isfinite(statistics.threshold):
        text += f" Noise {statistics.spread:.4g}, threshold {statistics.threshold:.4g}."
    items = "".join(f"<li>Warning: {escape(warning)}</li>" for warning in warnings)
    return f"<p>{text}</p>" + (f"<ul>{items}</ul>" if items else "")


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
