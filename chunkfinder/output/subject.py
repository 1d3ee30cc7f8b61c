"""Which cube a set of results is of, so that a search of another does not destroy them."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from chunkfinder.engine.checkpoint.records import replacing
from chunkfinder.errors import warn
from chunkfinder.output.manifest import Entry, stamp

_VERSION = 1
_ASIDE = "replaced"


@dataclass(frozen=True)
class Subject:
    """A cube is the same as an earlier one if it has its path or, having moved, its contents."""

    directory: Path
    record: Path
    provenance: tuple[str, str]

    def save(self) -> None:
        with replacing(self.record) as temporary:
            temporary.write_text(json.dumps([_VERSION, *self.provenance]))

    def sparing(self, obsolete: Iterator[Entry], key: str | None) -> Iterator[Entry]:
        """Pass on the last run's files, having moved each aside if they are of another cube."""
        path, content = earlier = self._earlier()
        is_same = any(old and old == new for old, new in zip(earlier, self.provenance, strict=True))
        if is_same or key is None or not (path or content):
            yield from obsolete
            return
        folder, moved = self.directory / _ASIDE / f"{Path(path).name or 'array'}-{key[:8]}", False
        for entry in obsolete:
            if stamp(file := self.directory / entry.path):
                inside = not os.path.isabs(entry.path) and ".." not in Path(entry.path).parts
                place = folder / (entry.path if inside else file.name)
                place.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(file, place)
                moved = True
            yield entry
        if moved:
            warn(
                f"{self.directory} held the results of {path or 'another array'}. They are now in "
                f"{folder}. Give each cube its own output.directory to keep them apart."
            )

    def _earlier(self) -> tuple[str, str]:
        with contextlib.suppress(OSError, ValueError, TypeError):
            _, path, content = json.loads(self.record.read_text())
            return str(path), str(content)
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            # The first release named the cube only in run.json.
            given = json.loads((self.directory / "run.json").read_text())["settings"]["input"]
            file = Path(given["path"])
            file = file if file.exists() else file.with_name(file.name.rsplit("[", 1)[0])
            if self.record.stem == "results" and file.suffix != ".zarr":
                return str(file.resolve()), ""
        return "", ""
