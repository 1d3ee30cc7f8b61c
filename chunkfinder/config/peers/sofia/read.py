"""From SoFiA's parameters to our settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers.parameters import Entry
from chunkfinder.config.peers.sofia.keys import DEFAULTS, NEWER, OLDER, REPLACED
from chunkfinder.config.peers.sofia.outputs import translate_outputs
from chunkfinder.config.peers.sofia.search import translate_search
from chunkfinder.config.peers.sofia.values import SWITCH, SofiaParameters


def read_sofia(path: Path, entries: Sequence[Entry], overrides: Mapping[str, Any]) -> Draft:
    """Translate the settings of some files and words, of which the last counts.

    `path` is the first of them. The overrides are not applied, but decide the default directory.
    """
    pedantic = [entry.value for entry in entries if entry.name.lower() == "pipeline.pedantic"]
    given = SofiaParameters(path, "SoFiA", DEFAULTS | NEWER | OLDER)
    given.read(entries, {}, not pedantic or SWITCH.get(pedantic[-1].lower(), False))
    for old, new in REPLACED.items():
        if old in given.given and new in given.given:
            given.note(old, f"is ignored, as in SoFiA 2.7, because {new} replaces it")
            del given.given[old]
    newer = not NEWER.keys().isdisjoint(given.given)
    translate_search(given, newer)
    translate_outputs(given, newer, str(overrides.get("input.path") or given.text("input.data")))
    # Pipelines put a word in place of this number, which SoFiA takes as 0: every core.
    if given.text("pipeline.threads")[:1].isalpha():
        given.note("pipeline.threads", "is not a number, so every core is used")
    else:
        given.copy_positive("compute", workers="pipeline.threads")
    return given.draft
