"""Bright sources keep their cores, no setting runs away, and a caller's process is left alone."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import chunkfinder
from chunkfinder.config.idle import warn_of_idle_settings
from chunkfinder.config.load import to_settings
from chunkfinder.config.settings import MergeSettings, ScaleNoiseSettings
from chunkfinder.detect.reach import merging_reach
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.prepare.noise_scaling import measure_noise
from chunkfinder.volumes.volume import ArrayVolume

NOISE = np.random.default_rng(0).normal(size=(40, 45, 45)).astype(np.float32)


@pytest.mark.parametrize(
    ("method", "bright"),
    [("local", np.s_[14:26, 12:32, 12:32]), ("local", np.s_[:, 12:32]), ("channel", np.s_[14:26])],
)
def test_noise_is_filled_in_within_a_bright_source(make_engine, caplog, method, bright):
    data = NOISE.copy()
    data[bright] += 50
    data[:, :, 38:] = 0  # padding has no noise, and stays blank
    settings = ScaleNoiseSettings(method=method, window_xy=9, window_z=5)
    noise, again = (
        measure_noise(ArrayVolume(data), settings, make_engine(block), "noise").read(
            Box.of(data.shape)
        )
        for block in (None, (7, 16, 16))
    )
    assert_array_equal(noise, again)
    assert np.abs(noise[bright][..., :20] - 1).max() < 0.7
    assert np.isnan(noise[..., -1]).all() == (method == "local")
    assert "filled in from those nearby" in caplog.text


def test_windows_wider_than_the_cube_are_measured_once(make_engine):
    settings = ScaleNoiseSettings(method="local", window_xy=999, window_z=999, grid_xy=1, grid_z=1)
    noise = measure_noise(ArrayVolume(NOISE), settings, make_engine(), "noise")
    assert np.unique(noise.read(Box.of(NOISE.shape))) == pytest.approx([1], abs=0.02)


def test_a_needlessly_fine_grid_is_refused_with_the_numbers():
    ripple = {"window_xy": 51, "window_z": 51, "grid_xy": 1, "grid_z": 1}
    with pytest.raises(InputError, match=r"each voxel [\d,]+ times.*ripple.grid_xy"):
        chunkfinder.find(np.zeros((100, 60, 60)), {"ripple": ripple})


@given(st.integers(0, 40), st.integers(0, 9), st.sampled_from(["cylinder", "ellipsoid"]))
def test_the_reach_is_that_of_its_definition(quarters, depth, shape):
    radius, (dz, dy, dx) = quarters / 4, np.indices((8, 9, 7))
    close = (dx**2 + dy**2 <= radius**2) & (dz <= depth)
    if shape == "ellipsoid":
        close &= (dx**2 + dy**2) * depth**2 + dz**2 * radius**2 <= (radius * depth) ** 2
    reach = merging_reach(MergeSettings(spatial=radius, channels=depth, shape=shape), close.shape)
    if depth or shape == "cylinder":
        assert_array_equal(reach, (close.sum(axis=2) - 1)[: depth + 1, : int(radius) + 1])


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"scale_noise": {"window_xy": 9}}, "scale_noise.window_xy"),
        ({"baseline": {"width": 9}}, "baseline.width"),
        ({"filter": {"method": "smooth_and_clip", "rescale": True}}, "filter.rescale"),
        ({"filter": "smooth_and_clip", "statistics": {"robust": False}}, "statistics.robust"),
        ({"scale_noise": {}, "threshold": {"flux": 0.1}}, "threshold.flux"),
        ({"reliability": {}, "reject": {"negative": False}}, "reject.negative"),
        ({"output": {"region_shape": "circle"}}, "output.region_shape"),
        ({"output": {"products": ["mask"], "max_plots": 5}}, "output.max_plots"),
        ({"output": {"products": ["plots"], "max_stamps": 5}}, "output.max_stamps"),
        *(({"input.trim": True, "filter": name}, "input.trim") for name in ("hanning", "matched")),
        ({"input.trim": True, "filter": {"method": "wavelet", "dimensions": 2}}, None),
        ({"input.trim": True, "filter": {"method": "gaussian", "edges": "truncate"}}, None),
        ({"scale_noise": {"method": "local", "window_xy": 9}, "flag": {"radius": 5}}, None),
        *(({"preset": name}, None) for name in ("wallaby", "dingo", "absorption")),
    ],
)
def test_a_setting_that_cannot_act_is_said(caplog, settings, said):
    warn_of_idle_settings(to_settings(settings))
    assert [message.split()[0] for message in caplog.messages] == ([said] if said else [])


def test_a_library_call_leaves_the_process_as_it_was():
    program = """
import gc, os, signal, numpy, chunkfinder.api
from chunkfinder.engine import memory

class Watched:
    def __getattr__(self, name, library=memory._LIBC):
        assert name != "mallopt"
        return getattr(library, name)

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return handlers, gc.get_threshold(), dict(os.environ), os.getcwd(), numpy.geterr()

memory._LIBC, before = Watched(), state()
chunkfinder.find(numpy.random.default_rng(0).normal(size=(8, 16, 16)))
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_a_signal_does_not_wait_for_a_kernel():
    program = """
import ctypes, signal, types
from chunkfinder.cli import main
from chunkfinder.engine.schedulers.threads import run_on_threads

def kernel(_):
    print(flush=True)
    ctypes.CDLL(None).sleep(600)

def run():
    try:
        run_on_threads(types.SimpleNamespace(concurrency=1), kernel, {0: 0}, print)
    except KeyboardInterrupt:
        return 1

signal.signal(signal.SIGINT, signal.default_int_handler)
main.main = run
raise SystemExit(main.command())
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 1
        finally:
            process.kill()


def test_a_reach_as_large_as_the_cube_joins_everything():
    merge = {"spatial": 10**6, "channels": 10**6}
    found = chunkfinder.find(NOISE, {"merge": merge, "threshold": {"flux": 1}})
    assert found.catalogue["n_voxels"].tolist() == [np.count_nonzero(NOISE > 1)]
