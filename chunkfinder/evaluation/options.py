"""What an evaluation injects, and how often."""

from typing import Annotated

from pydantic import Field, field_validator

from chunkfinder.config.sections.simulation import Simulation
from chunkfinder.config.sections.values import Integer

# The options that mean nothing when the user gives a cube.
FOR_SIMULATED_CUBES = ("shape", "noise_model", "channel_correlation")


class Trials(Simulation):
    """The galaxies of each realisation. The shape, beam and noise are for simulated cubes."""

    realisations: Annotated[Integer, Field(ge=1, le=100_000)] = 10

    @field_validator("sources")
    @classmethod
    def _some(cls, count: int) -> int:
        if not count:
            raise ValueError("must be at least 1")
        return count

    @field_validator("peak")
    @classmethod
    def _positive(cls, peak: tuple[float, float]) -> tuple[float, float]:
        if peak[0] <= 0:
            raise ValueError("must be above 0 (for absorption, set input.negate)")
        return peak
