"""The properties by which reliability compares the candidates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Shape
from chunkfinder.measure.cutouts import Boxes, Reals
from chunkfinder.measure.results import Columns

LABELS = {
    "peak": "log10(peak / noise)",
    "sum": "log10(sum / noise)",
    "mean": "log10(mean / noise)",
    "pix": "log10(voxels)",
    "fill": "log10(fill)",
    "chan": "channels",
    "std": "standard deviation / noise",
    "skew": "skewness",
    "kurt": "excess kurtosis",
}
_LOGARITHMIC = ("peak", "sum", "mean", "pix", "fill")


def feature_values(
    found: Columns,
    noise: float,
    voxels: NDArray[np.int64],
    boxes: Boxes,
    names: Sequence[str],
) -> Reals:
    """Return these features of each candidate, as (candidate, feature), from its moments."""
    total, extents = found["sum"] / noise, boxes.extents
    values = {
        "peak": np.where(total < 0, found["lowest"], found["highest"]) / noise,
        "sum": total,
        "mean": total / voxels,
        "pix": voxels,
        "fill": voxels / extents.prod(axis=1),
        "chan": extents[:, 0],
        "std": found["std"] / noise,
        # A candidate of one value has neither, and counts as Gaussian.
        "skew": np.nan_to_num(found["skewness"]),
        "kurt": np.nan_to_num(found["kurtosis"]),
    }
    features = np.empty((boxes.size, len(names)))
    with np.errstate(divide="ignore"):
        for column, name in enumerate(names):
            value = values[name]
            features[:, column] = np.log10(np.abs(value)) if name in _LOGARITHMIC else value
    return features


def describe_candidates(
    sources: Sources, found: Columns, noise: float, boxes: Boxes, shape: Shape
) -> Columns:
    """Return the number, sign, box and features of every candidate, by SoFiA's names."""
    voxels, names = sources.voxel_counts(), ("peak", "sum", "mean", "std", "skew", "kurt")
    features = feature_values(found, noise, voxels, boxes, names)
    columns: Columns = {
        f"log_f_{name}" if name in _LOGARITHMIC else name: values
        for name, values in zip(names, features.T, strict=True)
    }
    columns["id"] = np.argsort(np.argsort(-last_voxels(sources, shape))) + 1
    columns["negative"], columns["fill"] = found["sum"] < 0, voxels / boxes.extents.prod(axis=1)
    for number, axis in enumerate("zyx"):
        columns[axis] = (boxes.start[:, number] + boxes.stop[:, number] - 1) / 2
        columns[f"n{axis}"] = boxes.extents[:, number].astype(np.float64)
    return columns


def last_voxels(sources: Sources, shape: Shape) -> NDArray[np.intp]:
    """Return the place in C order of each source's last run. SoFiA numbers from the highest."""
    runs = sources.runs[sources.offsets[1:] - 1]
    return np.asarray(np.ravel_multi_index(tuple(runs[:, :3].T), shape))
