"""The description of a simulated cube."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from chunkfinder.config.sections.section import Section, setting
from chunkfinder.config.sections.values import Integer, Listed, PositiveLength, Real, as_list


def _one_or_two(value: Any) -> Any:
    items = as_list(value)
    if not isinstance(items, list | tuple) or len(items) not in (1, 2):
        raise ValueError("must be one number, or the lowest and the highest: LOW,HIGH")
    return items[0], items[-1]


def _in_order(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("must give its lower end first")
    return pair


def _hanning(value: Any) -> Any:
    return 2 / 3 if str(value).lower() == "hanning" else value


_Peak = Annotated[Real, Field(ge=-1_000_000, le=1_000_000)]
_Width = Annotated[Real, Field(ge=0.5, le=100_000)]
_Size = Annotated[Real, Field(ge=0, le=100_000)]
_Pair, _Ordered = BeforeValidator(_one_or_two), AfterValidator(_in_order)


class Simulation(Section):
    """A cube of beam-correlated noise and galaxies. Each range is sampled uniformly."""

    shape: Annotated[tuple[PositiveLength, PositiveLength, PositiveLength], Listed] = setting(
        (256, 128, 128), "The size as [z, y, x]."
    )
    seed: Integer = setting(0, "The same seed gives the same cube.", ge=0, lt=2**63)
    beam: Real = setting(3.0, "The beam's FWHM, in pixels.", ge=0.5, le=100)
    noise: Real = setting(0.001, "The noise's standard deviation, in Jy/beam.", ge=1e-20, le=1e20)
    sources: Integer = setting(20, "The number of galaxies.", ge=0, le=10_000_000)
    peak: Annotated[tuple[_Peak, _Peak], _Pair, _Ordered] = setting(
        (4.0, 15.0), "The range of peak values, in units of the noise."
    )
    width: Annotated[tuple[_Width, _Width], _Pair, _Ordered] = setting(
        (5.0, 15.0), "The range of line widths (FWHM), in channels."
    )
    size: Annotated[tuple[_Size, _Size], _Pair, _Ordered] = setting(
        (0.0, 5.0), "The range of major axes (FWHM) before the beam, in pixels."
    )
    profile: Literal["gaussian", "horned"] = setting("gaussian", "The shape of the lines.")
    noise_model: Literal["convolved", "realistic"] = setting(
        "convolved", "White noise convolved with the beam, or noise correlated as the beam is."
    )
    # Smoothing over three channels can give no more than 1 / sqrt(2).
    channel_correlation: Annotated[Real, Field(ge=0, le=0.7), BeforeValidator(_hanning)] = setting(
        0.0, "The correlation of the noise in neighbouring channels; hanning is 2/3."
    )
