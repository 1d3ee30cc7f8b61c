"""Writes a simulated FITS cube of any size, and the table of the galaxies in it."""

from __future__ import annotations

import dataclasses
import math
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from chunkfinder.config.sections.simulation import Simulation
from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.blocks import Grid, Shape
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine, take_mpi_role
from chunkfinder.engine.plan.budget import Budget, Stage, format_bytes
from chunkfinder.engine.plan.disk import check_disk
from chunkfinder.engine.plan.nodes import plan_budget
from chunkfinder.engine.plan.recorder import Plan
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError
from chunkfinder.simulate.galaxies import Galaxies, Injected, scatter_galaxies
from chunkfinder.simulate.noise import Noise
from chunkfinder.store.fits_writer import ImageFile, create_image
from chunkfinder.store.pages import one_volume, paged_stage, write_pages
from chunkfinder.volumes.volume import Volume, voxel_bytes

if TYPE_CHECKING:
    from astropy.table import Table

_HI_FREQUENCY = 1420405751.768
# ASKAP's pixels and channels, in degrees and Hz; finer where the cube would span more than this.
_PIXEL, _WIDEST_FIELD = 6 / 3600, 30.0
_CHANNEL, _WIDEST_BAND = 1e6 / 54, 400e6
# The galaxies, their models and the truth table, while it is written.
_BYTES_PER_GALAXY = 700


def truth_path(cube: Path) -> Path:
    return cube.with_name(f"{cube.stem}_truth.ecsv")


def simulated(simulation: Simulation) -> tuple[Volume, Galaxies]:
    """The cube, computed as it is read, and the galaxies in it."""
    s = simulation
    peak = s.peak[0] * s.noise, s.peak[1] * s.noise
    ranges, horned = (peak, s.width, s.size), s.profile == "horned"
    galaxies = scatter_galaxies(s.shape, s.sources, s.seed, s.beam, *ranges, horned)
    return Injected(simulated_noise(s, s.shape, s.seed, s.noise), galaxies), galaxies


def simulated_noise(simulation: Simulation, shape: Shape, seed: int, sigma: float) -> Noise:
    """Noise with the beam and the correlations that a simulation asks for."""
    realistic = simulation.noise_model == "realistic"
    return Noise(shape, seed, simulation.beam, sigma, realistic, simulation.channel_correlation)


def simulated_header(shape: Shape, beam_fwhm: float) -> fits.Header:
    """The header of an HI cube in Jy/beam, with a circular beam of this FWHM in pixels."""
    nz, ny, nx = shape
    pixel = min(_PIXEL, _WIDEST_FIELD / max(ny, nx))
    axes = (
        (nx, "RA---SIN", "deg", nx // 2 + 1, 180.0, -pixel),
        (ny, "DEC--SIN", "deg", ny // 2 + 1, -30.0, pixel),
        (nz, "FREQ", "Hz", nz, 1.41e9, min(_CHANNEL, _WIDEST_BAND / nz)),
    )
    header = fits.Header({"NAXIS": 3})
    for number, values in enumerate(axes, 1):
        names = ("NAXIS", "CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT")
        header.update({f"{name}{number}": value for name, value in zip(names, values, strict=True)})
    header.update(BUNIT="Jy/beam", BMAJ=beam_fwhm * pixel, BMIN=beam_fwhm * pixel, BPA=0.0)
    header.update(RADESYS="ICRS", SPECSYS="BARYCENT", RESTFRQ=_HI_FREQUENCY, OBJECT="simulation")
    return header


def truth_table(galaxies: Galaxies, simulation: Simulation) -> Table:
    """The galaxies, under the names that the catalogue gives to the same quantities."""
    from astropy.table import Column, Table
    from astropy.wcs import WCS

    g, header = galaxies, simulated_header(simulation.shape, simulation.beam)
    world = WCS(header).wcs_pix2world(np.column_stack([g.x, g.y, g.z]), 0)
    beam_area = math.pi * simulation.beam**2 / (4 * math.log(2))
    channel, arcsec = header["CDELT3"], header["CDELT2"] * 3600
    columns = (
        ("id", np.arange(1, len(g) + 1), None, "Galaxy number"),
        ("x", g.x, "pix", "Centre in x, 0-based"),
        ("y", g.y, "pix", "Centre in y, 0-based"),
        ("z", g.z, "pix", "Central channel, 0-based"),
        ("longitude", world[:, 0], "deg", "Right ascension"),
        ("latitude", world[:, 1], "deg", "Declination"),
        ("spectral", world[:, 2], "Hz", "Central frequency"),
        ("flux_peak", g.peak, "Jy/beam", "Value at the centre, or at the horns"),
        ("snr_peak", g.peak / simulation.noise, None, "flux_peak over the noise"),
        ("flux_total", g.flux_total, "Jy/beam", "Sum of the voxels, any beyond the cube included"),
        ("flux_integrated", g.flux_total * channel / beam_area, "Jy Hz", "Integrated flux"),
        ("w50", g.w50 * channel, "Hz", "FWHM of the integrated line"),
        ("major", g.major * arcsec, "arcsec", "FWHM of the major axis, the beam included"),
        ("minor", g.minor * arcsec, "arcsec", "FWHM of the minor axis, the beam included"),
        ("position_angle", g.angle % 180, "deg", "Direction of major, anticlockwise from +y"),
    )
    return Table(
        [Column(data, name, unit=unit, description=text) for name, data, unit, text in columns],
        meta={"simulation": simulation.model_dump(mode="json")},
    )


def write_simulation(
    path: Path, simulation: Simulation, compute: ComputeSettings, progress: Progress | None = None
) -> None:
    """Write the cube and its truth table. Neither appears until both are whole.

    A simulation that was stopped goes on from the blocks that it had written.
    """
    take_mpi_role(compute)
    path = path.absolute()
    _refuse_to_overwrite(path)
    held = _BYTES_PER_GALAXY * simulation.sources
    # Beside the cube, whatever compute.scratch says, so that finishing is a rename.
    scratch = path.with_name(f".{path.name}.part")
    # Planned first without the galaxies, which may themselves be too many for the memory.
    budget = plan_budget(compute)
    stage = _stage(simulated_noise(simulation, simulation.shape, 0, 1.0), budget, held)
    try:
        check_disk(Plan([], budget, stage.scratch_bytes, 1), scratch, scratch)
    except InputError:
        raise InputError(
            f"{path} would take {format_bytes(stage.scratch_bytes)}, more than its disk has free. "
            "Choose a smaller shape or another disk."
        ) from None
    volume, galaxies = simulated(simulation)
    with open_engine(compute, scratch, str(path), [], progress) as engine:
        stage = _stage(volume, engine.budget, held)
        image = _partial_image(engine, stage, volume.key, simulation)
        task: Any = partial(_write_blocks, volume, image)
        if not engine.budget.shared:  # the workers may be on several nodes
            stage = paged_stage(stage.name, [image], volume, engine.budget, held=held)
            task = partial(write_pages, [image], partial(one_volume, volume))
        engine.map(stage, task, folder=image.path.parent)
        truth = image.path.with_name("truth.ecsv")
        _write_truth(truth, truth_table(galaxies, simulation))
        _refuse_to_overwrite(path)
        truth.rename(truth_path(path))
        image.path.rename(path)
        engine.scratch.free(image.path.parent)
    if scratch.is_dir() and not any(scratch.iterdir()):
        scratch.rmdir()


def _refuse_to_overwrite(cube: Path) -> None:
    if os.path.lexists(cube):
        raise InputError(f"{cube} exists already. Remove it, or choose another name.")
    if cube.suffix.lower() in (".gz", ".fz", ".bz2", ".zarr"):
        raise InputError(f"{cube} would be a plain FITS file. End its name with .fits.")
    if os.path.lexists(truth_path(cube)):
        raise InputError(f"{truth_path(cube)} exists already. Remove it, or rename the cube.")


def _stage(volume: Volume, budget: Budget, held: int) -> Stage:
    return budget.stage(
        "simulate",
        volume.shape,
        lambda block: volume.need(block) + voxel_bytes(block),
        align=(1, min(volume.shape[1], 256), volume.shape[2]),  # whole rows make long writes
        voxels=1 << 22,
        held=held,
        scratch_bytes=voxel_bytes(volume.shape),
    )


def _partial_image(engine: Engine, stage: Stage, key: str, simulation: Simulation) -> ImageFile:
    """The file that an earlier run began, or else a new one with no record of finished blocks."""
    folder = engine.scratch.folder(stage.name, key)
    path = folder / "cube.fits"
    if not path.exists():
        engine.scratch.free(folder)
        engine.scratch.folder(stage.name, key)
    header = simulated_header(simulation.shape, simulation.beam)
    blank = create_image(folder / "blank.fits", header, np.float32)
    if not path.exists():
        blank.path.rename(path)
    elif not records.has_size(path, blank.path.stat().st_size):
        raise records.Damaged(f"{path} was cut short. Run the same command again.", path)
    return dataclasses.replace(blank, path=path)


def _write_blocks(volume: Volume, image: ImageFile, blocks: Grid) -> None:
    for box in blocks:
        image.write(box, volume.read(box))
    flush(image.path)


def _write_truth(path: Path, table: Table) -> None:
    """astropy writes only the header, as it would hold every value as text at once."""
    table[:0].write(path, overwrite=True)
    with path.open("a") as file:
        np.savetxt(file, table.as_array(), "%.12g")
