"""The catalogue's quantities for one source, straight from their definitions on whole arrays."""

import numpy as np

K = 1.482602218505602


def _moments(weights, y, x, centre):
    dy, dx = y - centre[0], x - centre[1]
    return (np.average(term, weights=weights) for term in (dx * dx, dy * dy, dx * dy))


def _walk(spectrum, start, step, level):
    z = start
    if spectrum[z] > level:
        while 0 <= z < len(spectrum) and spectrum[z] > level:
            z += step
        if z <= 0 or z == len(spectrum):
            return start
        inside = z - step
    else:
        while spectrum[z] < level:
            z -= step
        if z == start:
            return start
        inside = z
    return np.interp(level, spectrum[[inside + step, inside]], [inside + step, inside])


def standard(data, mask):
    """In pixels and channels. `mask` is true in the source."""
    z, y, x = np.nonzero(mask)
    data = data.astype(float)
    values, filled = data[mask], np.nan_to_num(data)
    found = {"n_voxels": mask.sum(), "n_pixels": mask.any(axis=0).sum()}
    occupied = "".join("x" if any_ else " " for any_ in mask.any(axis=(1, 2)))
    found["n_channels"] = max(map(len, occupied.split()))
    found["flux_total"], found["flux_peak"] = values.sum(), values.max()
    for axis, at in zip("zyx", (z, y, x), strict=True):
        found[f"{axis}_min"], found[f"{axis}_max"] = at.min(), at.max()
        found[f"{axis}_average"], found[f"{axis}_peak"] = at.mean(), at[values.argmax()]
        found[axis] = found[f"{axis}_centroid"] = np.average(at, weights=values)

    spectrum = filled[:, mask.any(axis=0)].sum(axis=1)
    peak = spectrum[z.min() : z.max() + 1].max()
    for name, share in (("w50", 0.5), ("w20", 0.2)):
        found[name] = z.max() - z.min()
        if peak > 0 and len(spectrum) > 2:
            ends = [
                _walk(spectrum, *start, share * peak) for start in ((z.min(), -1), (z.max(), 1))
            ]
            found[name] = abs(ends[1] - ends[0])

    image = (filled * mask).sum(axis=0)
    if image.max() > 0:
        bright = image > image.max() / 2
        a, b, c = _moments(image[bright], *np.nonzero(bright), (found["y"], found["x"]))
        r = np.hypot(a - b, 2 * c)
        if a + b - r > 1e-6:
            found["major"] = 2 * np.sqrt(2 * (a + b + r))
            found["minor"] = max(2 * np.sqrt(2 * (a + b - r)), 0.2)
            found["position_angle"] = 90 + np.degrees(np.arctan2(2 * c, a - b)) / 2
    return found


def _outer_width(line, level):
    above = np.flatnonzero(line >= level)
    if not len(above):
        return 0.0
    low, high = above[[0, -1]]
    left = np.interp(level, line[[low - 1, low]], [low - 1, low]) if low else low
    last = high == len(line) - 1
    right = high if last else np.interp(level, line[[high + 1, high]], [high + 1, high])
    return right - left


def _mean_level_width(line):
    tail, rising, falling = 0.05 * line.sum(), line.cumsum(), line[::-1].cumsum()[::-1]
    if tail <= 0:
        return 0.0
    low, high = np.flatnonzero(rising >= tail)[0], np.flatnonzero(falling >= tail)[-1]
    if low >= high:
        return 0.0
    span = high + (falling[high] - tail) / line[high] - low + (rising[low] - tail) / line[low]
    return _outer_width(line, 0.45 * line.sum() / span)


def _kinematic_angle(bright):
    channels = np.flatnonzero(bright.any(axis=(1, 2)))
    if len(channels) < 2:
        return -1.0
    flux = bright[channels].sum(axis=(1, 2))
    y, x = np.indices(bright.shape[1:])
    points = np.stack([(bright[channels] * at).sum(axis=(1, 2)) / flux for at in (x, y)], axis=1)
    axis = np.linalg.eigh(np.cov(points.T, aweights=flux**2, bias=True))[1][:, 1]
    half = len(bright) // 2
    first, last = points[channels < half], points[channels >= len(bright) - half]
    both = len(first) and len(last)
    drift = last.mean(axis=0) - first.mean(axis=0) if both else points[-1] - points[0]
    if abs(axis @ drift) < 1e-9:
        return None
    axis = axis if axis @ drift > 0 else -axis
    return (np.degrees(np.arctan2(axis[1], axis[0])) - 90) % 360


def survey(data, mask, any_source):
    """In pixels and channels, for a source that has a positive voxel."""
    box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(mask))
    corner = [axis.start for axis in box]
    data, mask = data[box].astype(float), mask[box]
    free = data[~any_source[box]]
    usable = free[1:][~np.isnan(free[1:])]
    rms = 0.0 if not len(free) else K * np.median(np.abs(usable)) if len(usable) else np.nan
    values, inside = data[mask], np.where(mask, data, 0)
    found = {"local_rms": rms, "fill": mask.mean(), "flux_sum": values.sum()}
    found |= {"flux_min": values.min(), "flux_max": values.max()}
    found["flux_sum_error"] = rms * np.sqrt(mask.sum())

    weights, centre = inside[inside > 0], []
    for axis, at, first in zip("zyx", np.nonzero(inside > 0), corner, strict=True):
        centre.append(np.average(at, weights=weights))
        found[f"{axis}_positive"] = centre[-1] + first
        found[f"{axis}_positive_error"] = rms * np.linalg.norm(at - centre[-1]) / weights.sum()

    image, line = inside.sum(axis=0), inside.sum(axis=(1, 2))
    if image.max() > 0:
        at = np.unravel_index(image.argmax(), image.shape)
        found["y_map_peak"], found["x_map_peak"] = np.add(at, corner[1:])
    if line.max() > 0:
        found["z_line_peak"] = line.argmax() + corner[0]
        found["w20_masked"] = _outer_width(line, 0.2 * line.max())
        found["w50_masked"] = _outer_width(line, 0.5 * line.max())
    found["wm50"] = _mean_level_width(line)

    bright = image > 3 * rms * np.sqrt(mask.sum(axis=0))
    for stem, pixels, weight in (("ellipse", image > 0, image), ("ellipse_3sigma", bright, bright)):
        variances = [0, 0]
        if pixels.any():
            a, b, c = _moments(1.0 * weight[pixels], *np.nonzero(pixels), centre[1:])
            variances = np.linalg.eigvalsh([[a, c], [c, b]]).clip(0)
            if variances[1] - variances[0] > 1e-3 and abs(c) > 1e-6:
                found[f"{stem}_angle"] = np.degrees(np.arctan2(2 * c, a - b)) / 2 % 180 - 90
        found[f"{stem}_minor"], found[f"{stem}_major"] = 2 * np.sqrt(variances)
    if (angle := _kinematic_angle(np.where(inside > 3 * rms, inside, 0))) is not None:
        found["kinematic_angle"] = angle
    return found
