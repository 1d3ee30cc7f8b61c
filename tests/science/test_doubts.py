"""Flux outside a mask, pieces of one source, uneven noise, and the advice for each."""

import json

import numpy as np
import pytest
from cubes import make_header, write_cube
from hypothesis import given, settings
from hypothesis import strategies as st
from measuring import catalogue
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from chunkfinder import pipeline
from chunkfinder.cli.main import main
from chunkfinder.config.load import to_settings
from chunkfinder.engine.blocks import Box
from chunkfinder.measure.flags import Flag
from chunkfinder.readers.open import open_cube
from chunkfinder.simulate.noise import Noise

SHAPE = (100, 48, 64)
Z, Y, X = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
NOISE = Noise(SHAPE, 1, 3.0, realistic=True).read(Box.of(SHAPE))


def blob(z, y, x, peak, depth=3.0, width=2.0):
    return peak * np.exp(-0.5 * (((Z - z) / depth) ** 2 + (np.hypot(Y - y, X - x) / width) ** 2))


def search(engine, data, **sections):
    chosen = to_settings(sections)
    cube = open_cube(np.float32(data), chosen.input, make_header(data.shape))
    findings = pipeline.search(cube, chosen, engine)
    return findings.measured.columns, " ".join(findings.advice)


@settings(max_examples=4)
@given(st.tuples(*[st.integers(5, 30)] * 3), st.sampled_from([3, 256]))
def test_the_flux_outside_is_that_of_the_widened_box(make_engine, monkeypatch, block, tile):
    for module in ("cutouts", "reducer"):
        monkeypatch.setattr(f"chunkfinder.measure.{module}.TILE", tile)
    data = (NOISE + blob(9, 3, 9, 14) + blob(14, 9, 16, 9))[:30, :20, :24].astype(np.float32)
    data[9, 7] = np.nan
    labels = ndimage.label(data > 5.5)[0]
    result, _ = catalogue(make_engine(block), data, labels)
    painted = result.index.paint(Box.of(data.shape))
    assert painted.max() > 1
    for row, box in enumerate(ndimage.find_objects(painted)):
        margins = max((box[0].stop - box[0].start) // 2, 3), 3, 3
        wide = tuple(
            slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box, margins, strict=True)
        )
        outside = np.nansum(data[wide][painted[wide] == 0], dtype=float)
        ratio = outside / data[painted == row + 1].sum(dtype=float)
        assert result.columns["outside_ratio"][row] == pytest.approx(ratio, rel=1e-10)


def test_lost_flux_is_flagged_until_the_advice_is_taken(make_engine):
    galaxy = blob(50, 24, 30, 8, depth=5, width=4)
    columns, advice = search(make_engine(), NOISE + galaxy)
    assert list(columns["flags"]) == [Flag.FLUX_OUTSIDE]
    share = columns["flux_total"][0] / galaxy.sum()
    assert 1 / (1 + columns["outside_ratio"][0]) == pytest.approx(share, rel=0.15)
    assert "1 source has much flux" in advice
    assert "filter=smooth_and_clip" in advice
    columns, advice = search(make_engine(), NOISE + galaxy, filter="smooth_and_clip")
    assert columns["flux_total"].max() == pytest.approx(galaxy.sum(), rel=0.15)
    assert "much flux" not in advice


def test_a_baseline_is_not_flux_outside(make_engine):
    data = NOISE + 3 + blob(50, 24, 30, 300)
    columns, advice = search(make_engine(), data, baseline={"method": "median", "width": 81})
    assert (list(columns["flags"]), advice) == ([0], "")


@pytest.mark.parametrize("trough", [0, 2.5])
def test_horns_are_pieces_only_if_emission_joins_them(make_engine, trough):
    horns = blob(25, 24, 30, 9, 2) + blob(75, 24, 30, 12, 2) + blob(50, 8, 56, 20)
    data = NOISE + horns + blob(0, 24, 30, trough, np.inf) * (abs(Z - 50) < 25)
    columns, advice = search(make_engine(), data, threshold={"snr": 6.5})
    assert list(columns["piece_of"]) == ([3, 0, 3] if trough else [0, 0, 0])
    assert list(columns["flags"] & Flag.PIECE > 0) == list(columns["piece_of"] > 0)
    assert ("2 sources look like pieces of one" in advice) == bool(trough)


def test_boxes_that_almost_touch_are_grouped_as_by_brute_force(make_engine):
    rng, labels = np.random.default_rng(0), np.zeros((40, 150, 60), int)
    for number, corner in enumerate(rng.integers(0, labels.shape, (250, 3)), 1):
        labels[tuple(map(slice, corner, corner + rng.integers(1, 5, 3)))] = number
    columns = catalogue(make_engine(), labels * 1.0, labels)[0].columns
    near = True
    for axis, reach in zip("zyx", (4, 3, 3), strict=True):
        gaps = columns[f"{axis}_min"][:, None] - columns[f"{axis}_max"] - 1
        near &= np.maximum(gaps, gaps.T) <= reach
    groups = connected_components(near)[1]
    for row, group in enumerate(groups):
        fluxes = np.where(groups == group, columns["flux_total"], 0)
        assert columns["piece_of"][row] == (fluxes.argmax() + 1) * (np.count_nonzero(fluxes) > 1)
    assert 30 < np.count_nonzero(columns["piece_of"]) < 220


@pytest.mark.parametrize(
    ("scale", "words", "remedy"),
    [
        (1 + 1.5 * (Z == 31), "in channel 31", {"scale_noise": "channel"}),
        (1 + 0.8 * (X > 47) * (Y < 12), "near x=56, y=6", {"scale_noise": "local"}),
        (1 + 1.5 * (Z == 31), "in channel 31", {"input": {"flagged_channels": "31"}}),
    ],
)
def test_uneven_noise_is_noted_until_the_advice_is_taken(make_engine, scale, words, remedy):
    advice = search(make_engine((7, 9, 11)), NOISE * scale)[1]
    assert advice.count("uneven") == 1
    assert words in advice
    assert "uneven" not in search(make_engine(), NOISE * scale, **remedy)[1]


def test_bright_emission_is_not_uneven_noise(make_engine):
    assert "uneven" not in search(make_engine(), NOISE + blob(50, 24, 30, 300, 9, 15))[1]


def test_the_noise_is_compared_in_the_memory_that_the_catalogue_leaves(make_engine):
    def projected(data):
        engine = make_engine()
        columns = search(engine, data)[0]
        (timing,) = (timing for timing in engine.timings if timing.name == "compare the noise")
        return timing.projected_bytes, sum(column.nbytes for column in columns.values())

    empty, _ = projected(NOISE / 2)
    crowded, catalogue_bytes = projected(NOISE + 20 * ((Z % 16 < 3) & (Y % 6 < 2) & (X % 6 < 2)))
    assert crowded - empty >= catalogue_bytes > 100_000


def test_the_terminal_and_the_record_say_what_to_try(tmp_path, capsys):
    def run(data):
        cube = write_cube(tmp_path / "cube.fits", data)
        options = f"output={{directory: {tmp_path}/out, products: []}}"
        assert main(["run", "-q", str(cube), "--set", options]) == 0
        advice = json.loads((tmp_path / "out/run.json").read_text())["advice"]
        return " ".join(capsys.readouterr().out.split()), advice

    shown, (advice,) = run(NOISE)
    assert advice.startswith("Nothing was found. Try --preset faint")
    assert advice in shown
    shown, advice = run(NOISE / 100 + blob(50, 24, 30, 99))
    assert advice == []
    assert "frequency cz voxels flux snr_peak pix pix pix MHz km/s Jy Hz" in shown
    assert " 1411.000 1998.4 " in shown
