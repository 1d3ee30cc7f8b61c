"""The plot files: PNG for the `plots` product, and PDF where the peers write PostScript.

matplotlib is imported only when a figure is drawn, so that planning a run does not load it.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from chunkfinder.errors import warn
from chunkfinder.output.findings import Findings
from chunkfinder.output.views.gather import Views

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chunkfinder.output.plots.field import Kind


def write_plots(findings: Findings, views: Views, directory: Path) -> None:
    """Fill a directory with the field's two maps and a figure for each of the brightest sources."""
    from chunkfinder.output.plots import source, style

    directory.mkdir(parents=True, exist_ok=True)
    write_field_plot(findings, views, directory / "moment0.png", "moment")
    write_field_plot(findings, views, directory / "detections.png", "detection")
    if findings.screened.diagnostics is not None:
        write_reliability_plot(findings, directory / "reliability.png")
    digits = len(str(findings.measured.sources.size))
    with style.house_style():
        figure = source.SourceFigure(findings, kinematics=True)
        for portrait in views.portraits:
            page = figure.draw(portrait, views.stamps.of_row(portrait.row))
            style.save(page, directory / f"source_{portrait.row + 1:0{digits}}.png")


def write_field_plot(findings: Findings, views: Views, path: Path, kind: Kind) -> None:
    from chunkfinder.output.plots import field, style

    with style.house_style():
        style.save(field.field_figure(findings, views, kind), path, tight=True)


def write_source_pages(
    findings: Findings, views: Views, path: Path, individual: bool = False
) -> None:
    """One PDF page for each source, in catalogue order. `individual` adds a file for each."""
    from matplotlib.backends.backend_pdf import PdfPages

    from chunkfinder.output.plots import source, style

    portraits = sorted(views.portraits, key=lambda portrait: portrait.row)
    count = findings.measured.sources.size
    if len(portraits) < count:
        warn(
            f"{path.name} has the brightest {len(portraits)} of {count} sources (output.max_plots)."
        )
    with style.house_style(), PdfPages(path, metadata=style.PDF_METADATA) as pages:
        figure = source.SourceFigure(findings)
        for portrait in portraits:
            page = figure.draw(portrait)
            pages.savefig(page)
            if individual:
                style.save(
                    page, path.with_stem(f"{path.stem}-{portrait.row + 1:0{len(str(count))}}")
                )
        if not portraits:
            pages.savefig(_notice("No sources were plotted" if count else "No sources were found"))


def write_reliability_plot(findings: Findings, path: Path) -> None:
    """Plot the candidates of both signs, or a notice that there were none."""
    from chunkfinder.output.plots import reliability, style

    diagnostics = findings.screened.diagnostics
    with style.house_style():
        if diagnostics is None:
            style.save(_notice("There were no candidates to compare"), path)
        else:
            style.save(reliability.reliability_figure(diagnostics), path)


def _notice(words: str) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure((6, 2))
    figure.text(0.5, 0.5, words, ha="center", size=11)
    return figure
