import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from chunkfinder.config.sections.simulation import Simulation
from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError
from chunkfinder.simulate.cube import simulated, truth_path, write_simulation
from chunkfinder.simulate.galaxies import Galaxies, Injected, scatter_galaxies
from chunkfinder.simulate.noise import Noise
from chunkfinder.volumes.volume import ArrayVolume

SMALL = Simulation(shape=(12, 15, 17), sources=6, seed=3)
REALISTIC = SMALL.model_copy(
    update={"profile": "horned", "noise_model": "realistic", "channel_correlation": 0.5}
)


def whole(volume):
    return volume.read(Box.of(volume.shape))


def alone(galaxies, shape):
    return whole(Injected(ArrayVolume(np.zeros(shape, np.float32)), galaxies)).astype(np.float64)


def test_white_noise_is_normal_into_the_tails():
    values = whole(Noise((16, 512, 512), 1, 0)).ravel()
    assert stats.kstest(values[:200_000], "norm").pvalue > 0.01
    for level in (-4, -3, 3, 4):
        expected = values.size * stats.norm.sf(abs(level))
        assert abs(np.sum(values / level > 1) - expected) < 4 * math.sqrt(expected)


def test_noise_is_correlated_as_the_beam_makes_it():
    noise = whole(Noise((64, 128, 128), 2, 3.0, 0.5)).astype(np.float64)
    assert noise.std() == pytest.approx(0.5, rel=0.01)
    assert noise[:, :, 0].std() == pytest.approx(0.5, rel=0.06)
    # White noise convolved with a Gaussian has an autocorrelation root 2 times as wide.
    for axis, expected in enumerate([0, 0.5 ** (8 / 9), 0.5 ** (8 / 9)]):
        lagged = np.mean(noise * np.roll(noise, 2, axis)) / noise.var()
        assert lagged == pytest.approx(expected, abs=0.02)
    other = whole(Noise(noise.shape, 3, 3.0, 0.5))
    assert abs(np.mean(noise * other)) < 0.02 * noise.var()


@pytest.mark.parametrize("beam", [1.2, 2.0, 5.0])
@pytest.mark.parametrize("channels", [0, 0.3, 2 / 3])
def test_realistic_noise_has_the_beam_as_its_autocorrelation(beam, channels):
    noise = whole(Noise((96, 128, 128), 2, beam, 0.5, True, channels)).astype(np.float64)
    assert noise.std() == pytest.approx(0.5, rel=0.01)
    assert noise[0].std() == pytest.approx(0.5, rel=0.08)

    def lagged(dz, dy, dx):
        earlier = noise[: 96 - dz, : 128 - dy, : 128 - dx]
        return np.mean(noise[dz:, dy:, dx:] * earlier) / noise.var()

    for dy, dx in [(0, 1), (0, 2), (3, 0), (2, 2), (0, 4)]:
        expected = 0.5 ** (4 * (dy**2 + dx**2) / beam**2)
        assert lagged(0, dy, dx) == pytest.approx(expected, abs=0.01)
    assert lagged(1, 0, 0) == pytest.approx(channels, abs=0.01)


def test_hanning_correlation_is_hanning_smoothing():
    options = {"shape": (12, 9, 9), "sources": 0}
    plain = whole(simulated(Simulation(**options))[0])
    smoothed = whole(simulated(Simulation(**options, channel_correlation="hanning"))[0])
    expected = (plain[:-2] + 2 * plain[1:-1] + plain[2:]) / math.sqrt(6)
    assert smoothed[1:-1] == pytest.approx(expected, abs=1e-9)


def test_the_default_cube_is_that_of_the_first_release():
    corner = whole(simulated(SMALL)[0])[[0, 5, 11], [0, 7, 14], [0, 8, 16]]
    assert corner == pytest.approx([-0.00063654815, 0.0015730845, 0.00026254426], rel=1e-6)


@given(st.tuples(*[st.integers(1, 18)] * 3), st.sampled_from([SMALL, REALISTIC]))
def test_the_blocks_do_not_show(block, simulation):
    volume, _ = simulated(simulation)
    pieced = np.empty(SMALL.shape, np.float32)
    for box in Grid(Box.of(SMALL.shape), block):
        pieced[box.slices] = volume.read(box)
    assert np.array_equal(pieced, whole(volume))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("horned", [False, True])
def test_a_galaxy_has_the_properties_listed_for_it(seed, horned):
    shape = (80, 60, 60)
    g = scatter_galaxies(shape, 1, seed, 3, (2, 9), (25, 50) if horned else (8, 14), (4, 7), horned)
    g = Galaxies(**{**vars(g), "x": g.x % 1 + 29, "y": g.y % 1 + 29, "z": g.z % 1 + 39})
    cube = alone(g, shape)
    positions, weights = np.indices(shape).reshape(3, -1), cube.ravel()
    moments = np.cov(positions, aweights=weights, bias=True) * 8 * math.log(2)
    squares, directions = np.linalg.eigh(moments[1:, 1:])
    assert cube.sum() == pytest.approx(g.flux_total[0], rel=1e-3)
    assert positions @ weights / cube.sum() == pytest.approx([g.z[0], g.y[0], g.x[0]], abs=5e-3)
    if horned:
        line = cube.sum(axis=(1, 2))
        horns, _ = signal.find_peaks(line)
        assert horns == pytest.approx(g.z[0] + np.array([-0.5, 0.5]) * g.horns[0], abs=1)
        assert line[39] / line.max() == pytest.approx(1 - g.dip[0], abs=0.01)
        above = np.interp(np.arange(0, 80, 0.01), np.arange(80), line) > line.max() / 2
        assert above.sum() / 100 == pytest.approx(g.w50[0], abs=0.15)
        assert cube.max() == pytest.approx(g.peak[0], rel=0.1)
    else:
        assert math.sqrt(moments[0, 0]) == pytest.approx(g.w50[0], rel=1e-3)
    assert np.sqrt(squares) == pytest.approx([g.minor[0], g.major[0]], rel=1e-3)
    dy, dx = directions[:, 1]
    assert math.degrees(math.atan2(-dx, dy)) % 180 == pytest.approx(g.angle[0] % 180, abs=0.5)


def test_point_sources_are_added_to_any_volume():
    data = np.ones((21, 9, 9), np.float32)
    data[10, 4, 5] = np.nan
    cube = whole(Injected(ArrayVolume(data), Galaxies.unresolved([4, 99], 4, 10, 6, 4, 2)))
    assert (cube[10, 4, 4], cube[12, 4, 4], cube[10, 5, 4], cube[0, 0, 0]) == (7, 4, 4, 1)
    assert np.isnan(cube[10, 4, 5])


@pytest.mark.parametrize(("shape", "count"), [((1, 40, 40), 5), ((2, 2, 2), 50), ((9, 9, 9), 0)])
def test_galaxies_lie_inside_any_cube(shape, count):
    g = scatter_galaxies(shape, count, 0, 3, (1, 2), (5, 9), (0, 4))
    centres = np.column_stack([g.z, g.y, g.x])
    assert len(g) == count
    assert np.all((centres >= -0.5) & (centres <= np.array(shape) - 0.5))


class StopsEarly(Progress):
    def __init__(self, after):
        self.left = after

    def start(self, stage, tasks, done):
        self.reused = done

    def advance(self):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt


def test_the_file_is_written_once_whole_and_resumes(tmp_path):
    path, compute = tmp_path / "cube.fits", ComputeSettings(block=(5, 4, 6), workers=1)
    with pytest.raises(KeyboardInterrupt):
        write_simulation(path, SMALL, compute, StopsEarly(3))
    assert not path.exists()
    write_simulation(path, SMALL, compute, progress := StopsEarly(-1))
    assert progress.reused >= 3
    assert sorted(tmp_path.iterdir()) == [path, truth_path(path)]

    data, header = fits.getdata(path, header=True)
    assert np.array_equal(data, whole(simulated(SMALL)[0]))
    truth = Table.read(truth_path(path))
    pixels = WCS(header).world_to_pixel_values(
        *truth[["longitude", "latitude", "spectral"]].values()
    )
    assert np.allclose(pixels, [truth["x"], truth["y"], truth["z"]], atol=1e-6)

    with pytest.raises(InputError, match="exists already"):
        write_simulation(path, Simulation(), compute)
