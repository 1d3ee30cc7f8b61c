"""Which finder the settings ask for. Only that one is imported, as loading kernels takes time."""

from __future__ import annotations

from chunkfinder.config.sections.search import MatchedSettings, SmoothAndClipSettings
from chunkfinder.config.settings import Settings
from chunkfinder.detect.finders.finder import Finder


def choose_finder(settings: Settings) -> Finder:
    """Return the finder, holding just the sections that it uses."""
    method, threshold, statistics = settings.filter, settings.threshold, settings.statistics
    if isinstance(method, SmoothAndClipSettings):
        from chunkfinder.detect.finders.smooth_and_clip import SmoothAndClipFinder

        return SmoothAndClipFinder(method, threshold, statistics, settings.scale_noise)
    if isinstance(method, MatchedSettings):
        from chunkfinder.detect.finders.matched.finder import MatchedFinder

        return MatchedFinder(method, statistics)
    from chunkfinder.detect.finders.threshold import ThresholdFinder

    both_signs = settings.reliability is not None  # it needs the negative detections
    sections = settings.input, method, statistics, threshold, settings.grow, both_signs
    if settings.sliding_box is not None:
        from chunkfinder.detect.finders.sliding_box import SlidingBoxFinder

        return SlidingBoxFinder(*sections, settings.sliding_box)
    return ThresholdFinder(*sections)
