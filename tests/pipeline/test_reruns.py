"""After any change, to a setting or to the code, a rerun gives what a fresh run gives."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from cubes import write_cube
from whole_runs import differences, run, write_scene

import chunkfinder
from chunkfinder.config.sections.section import section_types
from chunkfinder.config.settings import Settings

WINDOWS = {"window_xy": 11, "window_z": 7, "grid_xy": 3, "grid_z": 3, "interpolate": True}
NOISE = {"noise.statistic": "std", "noise.flux_range": "full"}
USUAL = {"threshold.snr": 3, "reject.min_channels": 1, "merge.channels": 1}


def within(section, changes):
    return {f"{section}.{name}": value for name, value in changes.items()}


# Some settings, and a new value for each setting that acts beside them. @ is the inputs' folder.
CHANGES = {
    "input": ({"scale_noise.method": "channel"}, within("input", {
        "path": "@/other.fits", "region": "[2:20,3:17,2:19]", "flagged_channels": "4,9-10",
        "convert": False, "flux_unit": "mJy/beam", "zeros_are_blank": True, "negate": True,
        "weights": "@/weights.fits", "noise": "@/noise.fits", "gain": "@/gain.fits",
        "primary_beam": "@/gain.fits",
        "mask": "@/given.fits", "spectral_type": "VRAD", "spectral_unit": "MHz",
        "blank_flagged": False, "pixel_scale": "nominal", "plate_carree": "linear",
    })),
    "header": ({"input.path": "@/bare.fits", "input.spectral_type": "FREQ"}, within("input", {
        "stokes": "Q", "rest_frequency": 1.6e9, "velocity_convention": "optical", "beam_fwhm": 4,
        "beam_area": 9,
    })),
    "flag": ({"flag.channels": True, "flag.pixels": True, "flag.positions": "@/positions.txt"},
             within("flag", {
        "regions": [[3, 9, 0, 9, 0, 9]], "positions": None, "radius": 1, "channels": False,
        "pixels": False, "threshold": 2, "cube": "@/given.fits",
    })),
    "continuum": ({"continuum.shift": 2}, within("continuum", {
        "order": 1, "threshold": 1, "shift": 3, "padding": 1,
    })),
    "scale_noise": ({"scale_noise": {"method": "local", "window_xy": 9, "window_z": 11}},
                    within("scale_noise", {"method": "channel", **WINDOWS, **NOISE})),
    "ripple": ({"ripple": {"window_xy": 9, "window_z": 11}},
               within("ripple", {"statistic": "mean", **WINDOWS})),
    "baseline": ({"baseline.method": "wavelet"}, within("baseline", {
        "method": "median", "kernel": "triangle",
    })),
    "median": ({"baseline.method": "median"}, {"baseline.width": 9}),
    "hanning": ({"filter.method": "hanning"}, {
        "filter.method": "gaussian", "filter.width": 3, "input.filtered": "@/other.fits",
    }),
    "gaussian": ({"filter": {"method": "gaussian", "fwhm": 2, "fwhm_minor": 1, "cutoff": 0.01}},
                 within("filter", {
        "fwhm": 3, "fwhm_minor": 1.5, "angle": 30, "edges": "scale", "cutoff": 0.3,
    })),
    "wavelet": ({"filter": {"method": "wavelet", "dimensions": 2, "kernel": "triangle"}}, {
        "input.trim": True, **within("filter", {
            "dimensions": 1, "kernel": "b3spline", "snr": 2, "min_scale": 2, "max_scale": 1,
            "convergence": 0.9, "max_iterations": 1,
        }),
    }),
    "smooth_and_clip": ({"scale_noise.method": "channel", "filter": {
        "method": "smooth_and_clip", "kernels_xy": [0, 3], "kernels_z": [0],
        "extra_threshold": {"noise": {}},
    }}, within("filter", {
        "kernels_xy": [3], "kernels_z": [3], "replacement": None, "rescale": True, **NOISE,
        **within("extra_threshold", {"snr": 2, "flux": 2, **NOISE}),
    })),
    "matched": ({"filter.method": "matched", "threshold.snr": 5, "merge.channels": 7},
                within("filter", {"false_fraction": 0.9, "sizes": [0, 2], "widths": [1, 2]})),
    "levels": ({"grow": {}}, {
        "statistics.region": "[2:20,3:17,2:9]", "statistics.robust": False, "threshold.snr": 4,
        "threshold": {"flux": 4}, "grow.snr": 2, "grow.flux": 1.5,
    }),
    "sliding_box": ({"sliding_box.half_width": 4}, within("sliding_box", {
        "half_width": 3, "axes": "spectrum", "edges": "skip", "saved": "@/other.fits",
    })),
    "weights": ({"weight_cutoff": {"weights": "@/weights.fits", "fraction": 0.7}}, {
        "threshold.weights": "@/gain.fits",
        **within("weight_cutoff", {"weights": "@/gain.fits", "fraction": 0.8, "fill": "zero"}),
    }),
    "fdr": ({"threshold": {"fdr": 0.2}},
            {"threshold.fdr": 0.5, "threshold.correlated_channels": 9}),
    "merge": ({"merge.spatial": 0, "merge.channels": 0, "input.mask": "@/given.fits"},
              within("merge", {
        "spatial": 2.5, "channels": 3, "shape": "ellipsoid", "search": "spectral",
        "positive_only": True,
    })),
    "reject": ({"grow.snr": 2, "input.mask": "@/given.fits"}, within("reject", {
        "min_pixels": 9, "min_channels": 3, "min_voxels": 30, "max_pixels": 20, "max_channels": 4,
        "max_voxels": 60, "min_size_xy": 4, "max_size_xy": 6, "min_size_z": 4, "max_size_z": 4,
        "min_fill": 0.4, "max_fill": 0.5, "when": "before_growth", "negative": False, "min_snr": 4,
        "min_kept_voxels": 30,
    })),
    "reliability": ({"threshold.snr": 2, "merge.channels": 0,
                     "reliability": {"threshold": 0.3, "min_snr": 1}},
                    within("reliability", {
        "threshold": 0.01, "features": ["peak", "sum"], "scale": 2, "min_snr": 4, "min_pixels": 60,
        "auto_scale": True, "iterations": 1, "tolerance": 2, "positions": "@/positions.txt",
        "required": False, "snr_per_beam": False,
    })),
    "dilate": ({"dilate.threshold": 0.01, "input.flux_unit": "mJy/beam"}, within("dilate", {
        "steps_z": 0, "steps_xy": 1, "threshold": -1, "as_sofia": True,
    })),
    "measure": ({"measure.survey_columns": True}, within("measure", {
        "centre": "peak", "sort": "-x", "survey_columns": False, "physical": False,
        "name_prefix": "A", "cosmology": {"H0": 70, "Om0": 0.3},
    })),
    "known": ({"known.path": "@/positions.txt"}, within("known", {
        "path": "@/others.txt", "radius": 90, "velocity": 9, "aperture": 0, "width": 30, "snr": 9,
    })),
    "output": ({"output.products": ["cubelets", "regions", "mask"]}, within("output", {
        "products": ["csv"], "compress_mask": True, "region_shape": "circle", "moment_snr": 2,
        "cubelet_margin_xy": 1, "cubelet_margin_z": 1, "max_plots": 1, "max_stamps": 1,
    })),
    "preset": ({"baseline.width": 9}, {"preset": "absorption"}),
    "compute": ({}, within("compute", {"memory": "1 GiB", "workers": 2, "block": [7, 9, 11]})),
}  # fmt: skip
# Where a run is started, and the layout of other programs' files, which no checkpoint holds.
NOT_CHANGED = (
    "compute.",
    "output.directory",
    "output.overwrite",
    "output.duchamp",
    "output.sofia",
    "output.selavy",
)


def every_setting(section=Settings, prefix=""):
    for name, field in section.model_fields.items():
        if not (kinds := section_types(field.annotation)):
            yield prefix + name
        for kind in kinds:
            yield from every_setting(kind, f"{prefix}{name}.")


def test_every_setting_is_changed():
    changed = {name for _, changes in CHANGES.values() for name in changes} | {"threshold.flux"}
    assert {name for name in every_setting() if not name.startswith(NOT_CHANGED)} <= changed


@pytest.mark.parametrize("group", CHANGES)
def test_a_rerun_with_one_setting_changed_equals_a_fresh_run(tmp_path, group):
    write_scene(tmp_path, "cube", 8)
    data = fits.getdata(tmp_path / "cube.fits")
    write_cube(tmp_path / "other.fits", data[::-1])
    (tmp_path / "others.txt").write_text("ra dec z\n149.99 -29.99 0.0072")
    velocities = {"CTYPE3": "VELO-LSR", "CUNIT3": "m/s", "CRVAL3": 2e7, "BMAJ": None, "BMIN": None}
    write_cube(tmp_path / "bare.fits", np.stack([data, data[::-1]]), **velocities)

    def products(settings, name):
        text = json.dumps(settings).replace("@", str(tmp_path))
        found = run(
            tmp_path,
            json.loads(text),
            name,
            products=["fits_table", "mask", "raw_mask", "filtered"],
        )
        assert "refusal" not in found, found["refusal"]
        return found

    context, changes = CHANGES[group]
    before = products(USUAL | context, "before")
    effects = 0
    for name, value in changes.items():
        settings = USUAL | context | {name: value}
        shutil.copytree(tmp_path / "before", tmp_path / f"rerun {name}")
        fresh = products(settings, f"fresh {name}")
        assert not differences(fresh, products(settings, f"rerun {name}")), name
        effects += bool(differences(fresh, before))
    assert effects == 0 if group == "compute" else effects >= len(changes) / 2


def test_changed_code_redoes_its_own_step_and_no_earlier_one(tmp_path):
    write_scene(tmp_path, "cube", 8)
    package = shutil.copytree(Path(chunkfinder.__file__).parent, tmp_path / "chunkfinder")
    command = [sys.executable, "-m", "chunkfinder", "run", "cube.fits"]
    command += ["--set", "output.products=[fits_table]"]

    def search():
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        stages = json.loads((tmp_path / "results/run.json").read_text())["stages"]
        worked = [stage["name"] for stage in stages if stage["reused"] < stage["tasks"]]
        return fits.getdata(tmp_path / "results/catalogue.fits", memmap=False)["flux_total"], worked

    fluxes, _ = search()
    module = package / "measure/parameters.py"
    module.write_text(module.read_text().replace('"flux_total": ', '"flux_total": 2 * '))
    doubled, worked = search()
    assert len(fluxes)
    np.testing.assert_array_equal(doubled, 2 * fluxes)
    assert worked == ["measure"]
