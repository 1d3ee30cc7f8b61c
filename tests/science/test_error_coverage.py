"""How often the errors hold the truth, on other galaxies than those that set their factors."""

import numpy as np
import pytest
from cubes import make_header

import chunkfinder
from chunkfinder.engine.blocks import Box
from chunkfinder.simulate.galaxies import Injected, scatter_galaxies
from chunkfinder.simulate.noise import Noise

SHAPE, CHANNEL = (200, 170, 170), 2e4
SEARCHES = {
    "threshold": {},
    "growth": {"grow": {"snr": 3}},
    "smooth and clip": {
        "filter": {"method": "smooth_and_clip", "kernels_xy": [0, 3], "kernels_z": [0, 5]},
        "merge": {"spatial": 2, "channels": 3},
    },
}


@pytest.fixture(scope="module")
def fields():
    made = []
    for seed, horned in ((21, False), (22, True)):
        galaxies = scatter_galaxies(SHAPE, 150, seed, 3.0, (4, 25), (6, 24), (0, 6), horned)
        volume = Injected(Noise(SHAPE, seed, 3.0, realistic=True), galaxies)
        made.append((galaxies, volume.read(Box.of(SHAPE))))
    return made


@pytest.mark.parametrize("search", SEARCHES)
def test_errors_hold_the_truth_about_two_times_in_three(fields, search):
    held = {name: [] for name in ("x", "y", "z", "w50", "w20")}
    for g, data in fields:
        found = chunkfinder.find(data, SEARCHES[search], header=make_header(SHAPE)).catalogue
        offsets = [np.array(found[a]) - getattr(g, a)[:, None] for a in "xyz"]
        distance = np.hypot(np.hypot(*offsets[:2]) / g.major[:, None], offsets[2] / g.w50[:, None])
        rows, detected = found[distance.argmin(axis=1)], distance.min(axis=1) < 0.7
        w20 = g.horns + (g.w50 - g.horns) * np.sqrt(np.log(5) / np.log(2))
        truth = {"x": g.x, "y": g.y, "z": g.z, "w50": g.w50 * CHANNEL, "w20": w20 * CHANNEL}
        for name, values in truth.items():
            held[name] += list((abs(rows[name] - values) < rows[f"{name}_error"])[detected])
    shares = {name: round(float(np.mean(values)), 2) for name, values in held.items()}
    print(search, len(held["x"]), shares)
    assert len(held["x"]) > 250
    assert shares == pytest.approx(dict.fromkeys(shares, 0.68), abs=0.1)
