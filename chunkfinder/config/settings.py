"""All the settings of a search. Every kind of settings file becomes one `Settings`."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from chunkfinder.config.sections.compute import ComputeSettings
from chunkfinder.config.sections.input import (
    BaselineSettings,
    ContinuumSettings,
    FlagSettings,
    InputSettings,
    NoiseSettings,
    RippleSettings,
    ScaleNoiseSettings,
    WeightCutoffSettings,
)
from chunkfinder.config.sections.output import (
    DuchampOutputSettings,
    KnownSettings,
    MeasureSettings,
    OutputSettings,
    SofiaOutputSettings,
)
from chunkfinder.config.sections.search import (
    DilateSettings,
    ExtraThresholdSettings,
    FilterSettings,
    GaussianSettings,
    GrowSettings,
    HanningSettings,
    MatchedSettings,
    MergeSettings,
    RejectSettings,
    ReliabilitySettings,
    SlidingBoxSettings,
    SmoothAndClipSettings,
    StatisticsSettings,
    ThresholdSettings,
    WaveletSettings,
)
from chunkfinder.config.sections.section import Section, setting, subsection

__all__ = [
    "BaselineSettings",
    "ComputeSettings",
    "ContinuumSettings",
    "DilateSettings",
    "DuchampOutputSettings",
    "ExtraThresholdSettings",
    "FilterSettings",
    "FlagSettings",
    "GaussianSettings",
    "GrowSettings",
    "HanningSettings",
    "InputSettings",
    "KnownSettings",
    "MeasureSettings",
    "MergeSettings",
    "NoiseSettings",
    "OutputSettings",
    "RejectSettings",
    "ReliabilitySettings",
    "RippleSettings",
    "ScaleNoiseSettings",
    "Settings",
    "SmoothAndClipSettings",
    "SofiaOutputSettings",
    "StatisticsSettings",
    "ThresholdSettings",
    "WaveletSettings",
]  # fmt: skip


class Settings(Section):
    """The sections, in the order in which a search uses them. One that is None is switched off."""

    preset: str | None = setting(
        None, "A named set of settings, which all the others here add to or replace."
    )
    input: InputSettings = subsection(InputSettings, "The cube and the part of it to search.")
    flag: FlagSettings = subsection(FlagSettings, "Parts of the cube to blank.")
    weight_cutoff: WeightCutoffSettings | None = setting(None, "Leave out voxels of low weight.")
    continuum: ContinuumSettings | None = setting(None, "Subtract continuum from each spectrum.")
    scale_noise: ScaleNoiseSettings | None = setting(None, "Divide by the varying noise.")
    ripple: RippleSettings | None = setting(None, "Subtract a smooth background.")
    baseline: BaselineSettings | None = setting(
        None, "Subtract each spectrum's baseline for the search. Fluxes still include it."
    )
    filter: FilterSettings | None = setting(
        None, "Bring out faint sources before the threshold.", discriminator="method"
    )
    statistics: StatisticsSettings = subsection(StatisticsSettings, "How the noise is measured.")
    sliding_box: SlidingBoxSettings | None = setting(
        None, "Measure the noise around every voxel, so that the threshold follows it."
    )
    threshold: ThresholdSettings = subsection(
        ThresholdSettings, "The detection level: one of snr, flux and fdr."
    )
    grow: GrowSettings | None = setting(None, "Extend sources to a lower level: snr or flux.")
    merge: MergeSettings = subsection(MergeSettings, "Which voxels belong to the same source.")
    reject: RejectSettings = subsection(RejectSettings, "Inclusive limits on the sources kept.")
    reliability: ReliabilitySettings | None = setting(
        None, "Search both signs, and keep the sources that are unlike the negative ones."
    )
    dilate: DilateSettings | None = setting(
        None, "Extend each source's mask while its flux still grows."
    )
    measure: MeasureSettings = subsection(MeasureSettings, "Positions, names and order.")
    known: KnownSettings | None = setting(
        None, "Match the catalogue with a list of objects, and measure at their positions."
    )
    output: OutputSettings = subsection(OutputSettings, "What is written, and where.")
    compute: ComputeSettings = subsection(
        ComputeSettings, "Memory, cores and scheduler. None of these changes the results."
    )

    @property
    def scratch(self) -> Path:
        """The directory of the store and the checkpoints."""
        return self.compute.scratch or self.output.directory / "chunkfinder-scratch"

    @model_validator(mode="after")
    def _check_varying_noise(self) -> Self:
        if self.weight_cutoff and not (self.weight_cutoff.weights or self.input.weights):
            raise ValueError("weight_cutoff needs a cube of weights; set weight_cutoff.weights")
        box, weighted = self.sliding_box, self.threshold.weights
        if box and weighted:
            raise ValueError("sliding_box and threshold.weights do the same job; keep one")
        if box and (self.threshold.snr is None or (self.grow and self.grow.snr is None)):
            raise ValueError("sliding_box needs levels in sigma; use threshold.snr and grow.snr")
        if weighted and self.threshold.fdr is not None:
            raise ValueError("threshold.weights takes threshold.snr or flux, and no fdr")
        smooths = self.filter is None or isinstance(self.filter, HanningSettings | GaussianSettings)
        if (box or weighted) and not smooths:
            name = "sliding_box" if box else "threshold.weights"
            raise ValueError(f"{name} can follow no filter but hanning or gaussian")
        return self

    @model_validator(mode="after")
    def _check_matched(self) -> Self:
        unused = {
            "threshold": self.threshold != ThresholdSettings(),
            "grow": self.grow,
            "merge": self.merge != MergeSettings(),
            "reliability": self.reliability,
            "reject.when": self.reject.when != "last",
            "input.mask": self.input.mask,
            "input.filtered": self.input.filtered,
        }
        if isinstance(self.filter, MatchedSettings) and any(unused.values()):
            raise ValueError(
                f"{next(name for name, given in unused.items() if given)} has no part in the "
                "matched finder, which sets its own threshold and grows its own masks. Leave it "
                "out; to go deeper or less deep, change filter.false_fraction"
            )
        return self

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        clips = isinstance(self.filter, SmoothAndClipSettings)
        if clips and self.threshold.snr is None:
            raise ValueError("smooth_and_clip clips at threshold.snr, and takes no flux or fdr")
        if clips and self.grow:
            raise ValueError("smooth_and_clip cannot be used with grow; set grow to none")
        if self.input.filtered and (clips or self.filter is None):
            raise ValueError(
                "input.filtered needs the filter that made it: hanning, gaussian or wavelet"
            )
        if self.reliability and self.merge.positive_only:
            raise ValueError(
                "reliability needs the negative detections; set merge.positive_only to false"
            )
        return self
