"""Which stages belong together, by their names, and how much work each is."""

import re

from chunkfinder.engine.plan.budget import Stage


def step_of(name: str) -> str:
    """Return the step that a stage is a round of: "kernel" for "kernel 5 x 3: clip"."""
    return re.split(r":| \d", name)[0]


def kind_of(name: str) -> str:
    """Return what the stages that do the same work share: their name without its numbers."""
    return re.sub(r" [\d.]+", "", name)


def voxels_worked(stage: Stage) -> float:
    """Return the voxels that a stage goes through, whether from a disk or from memory."""
    return stage.voxels_read or stage.passes * stage.grid.box.size
