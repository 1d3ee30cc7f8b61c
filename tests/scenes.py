"""Small searches, for tests of what is drawn and written from them."""

import dataclasses

import numpy as np
from cubes import write_cube

from chunkfinder.config.settings import Settings
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.checkpoint.scratch import Scratch
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.pipeline import search
from chunkfinder.readers.open import open_cube


def galaxies():
    """Noise, an inclined disc, a ring, a source behind the disc and one on the edge."""
    z, y, x = np.indices((24, 30, 38))
    data = np.random.default_rng(2).normal(size=z.shape)
    u, v = (x - 10) + (y - 10), (x - 10) - (y - 10)
    data += 20 * np.exp(-((z - 6 - 0.2 * u) ** 2) / 4 - u**2 / 50 - v**2 / 6)
    data += 12 * np.exp(-((z - 12) ** 2) / 5 - (np.hypot(y - 20, x - 27) - 4) ** 2)
    data += 15 * np.exp(-((z - 20) ** 2) / 4 - ((y - 11) ** 2 + (x - 11) ** 2) / 4)
    data += 11 * np.exp(-((z - 16) ** 2) / 5 - ((y - 3) ** 2 + (x - 37) ** 2) / 4)
    data[:, 26:, :4] = data[1, 8:12] = np.nan
    return data.astype(np.float32)


def find(path, data, cards=None, **sections):
    """Write a cube and search it. Returns the findings and the engine."""
    write_cube(path, data, **(cards or {}))
    sections["input"] = {"path": path, "convert": False, **sections.get("input", {})}
    settings = Settings.model_validate({"merge": {"channels": 1}, **sections})
    engine = Engine(Budget(1 << 30, 0, 2), Scratch(path.parent / "scratch"))
    return search(open_cube(path, settings.input), settings, engine), engine


def with_output(findings, **changes):
    output = findings.settings.output
    output = type(output).model_validate(output.model_dump() | changes)
    settings = findings.settings.model_copy(update={"output": output})
    return dataclasses.replace(findings, settings=settings)


def mask_of(findings):
    return findings.measured.index.paint(Box.of(findings.cube.shape))
