"""What a release stored must open in every later one, so each format's sample stays for good.

For a new format, run this file with the name of a new archive.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import chunkfinder

SAMPLES = sorted(Path(__file__).parent.glob("*.zip"))
SOURCE = np.s_[3:7, 2:5, 4:6]


def search(directory):
    data = (np.arange(960) * 7919 % 101 / 64).reshape(10, 8, 12).astype(np.float32)
    data[SOURCE] += 16
    output = {"directory": directory, "products": ["catalogue", "sources"]}
    config = {"output": output, "compute": {"block": [5, 8, 12]}}
    chunkfinder.find(fits.PrimaryHDU(data), config)
    return data, json.loads((directory / "run.json").read_text())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_a_sample_opens(sample, tmp_path):
    shutil.unpack_archive(sample, tmp_path)
    saved = chunkfinder.open_result(tmp_path)
    assert [source.slices for source in saved.sources] == [SOURCE]

    data, record = search(tmp_path)
    assert "convert" not in [stage["name"] for stage in record["stages"]]
    assert record["statistics"]["median"] == saved.statistics.median == np.median(data)

    (store,) = tmp_path.glob("*/convert-*/voxels.zarr")
    assert chunkfinder.find(store).catalogue["flux_total"].tolist() == [data[SOURCE].sum()]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        _, record = search(Path(name))
        (Path(name) / "run.json").write_text(json.dumps(record).replace(name, "results"))
        shutil.make_archive(sys.argv[1], "zip", name)
