"""Staging of products, and the swap that puts a complete set in place of the last one.

Each product is written in a hidden folder beside its destination. Once all are there, two lists
are saved: the old files to remove, and the new ones to move in. From then on the swap can be
finished by any later run, and old and new files are never side by side.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.errors import InputError, warn
from chunkfinder.output.manifest import (
    Entry,
    Hashes,
    manifest_key,
    read_manifest,
    stamp,
    write_manifest,
)
from chunkfinder.output.subject import Subject

HIDDEN = ".chunkfinder-products"
# Of a product's FITS files. They can be as large as the cube, which the driver must not read.
_MOST_CHECKED_BYTES = 64 << 20


@dataclass(frozen=True)
class Target:
    """Where one product goes: files, or one folder of files, in a single directory."""

    kind: str
    paths: tuple[Path, ...]
    folder: bool = False
    named_by_user: bool = False  # a peer's file names it, so it replaces whatever is there


class Publisher:
    """Replaces one set of results. Sets with different names can share a directory."""

    def __init__(
        self,
        directory: Path,
        name: str,
        targets: Sequence[Target],
        inputs: Sequence[Path],
        provenance: tuple[str, str] = ("", ""),
    ) -> None:
        """`provenance` is the cube's. Another cube's results are moved aside, not deleted."""
        self._subject = Subject(directory, directory / HIDDEN / f"{name}.cube", provenance)
        self.directory = directory
        self.targets = targets  # the last is the one whose presence says that the set is whole
        self._name = name
        self._inputs = {identity: path for path in inputs if (identity := _identity(path))}
        self._input_folders = [path.resolve() for path in inputs if path.is_dir()]
        self._current, self._next, self._old = (
            directory / HIDDEN / f"{name}.{suffix}" for suffix in ("files", "next", "old")
        )

    def check(self, overwrite: bool) -> None:
        """Refuse a destination that cannot be written, or whose file must not be lost."""
        ours = self._known()
        swapping = self._next.exists()
        taken: dict[Path, str] = {}
        for target in self.targets:
            for path in target.paths:
                place = path.parent.resolve() / path.name
                if place in taken:
                    raise InputError(
                        f"{path} is named for two outputs, {taken[place]} and {target.kind}. "
                        "Give them different names."
                    )
                taken[place] = target.kind
                _check_directory(path if target.folder else path.parent)
                if target.folder:
                    occupied = path.is_dir() and any(path.iterdir())
                else:
                    occupied = os.path.lexists(path)
                    self._check_file(path, target, ours)
                if occupied and not overwrite and not swapping:
                    raise InputError(
                        f"{path} exists and output.overwrite is false. Move it, choose another "
                        "name or directory, or set output.overwrite to true."
                    )

    def finish_swap(self) -> str | None:
        """Complete a swap that has begun. Returns the key of its results, if there was one."""
        key = manifest_key(self._next)
        if key is None:
            return None
        folders = set()
        for entry in read_manifest(self._old):
            path = self.directory / entry.path
            if stamp(path) == entry.stamp:
                path.unlink()
            if entry.path.startswith(entry.product + os.sep):
                folders.add(path.parent)
        for folder in sorted(folders, reverse=True):
            _remove_if_empty(folder)
        self._old.unlink(missing_ok=True)

        whole, roots = True, set()
        for entry in read_manifest(self._next):
            staged, path = self.directory / entry.staged, self.directory / entry.path
            if not entry.staged:
                continue
            roots.add((self.directory / entry.product).parent)
            if whole and staged.is_file():
                path.parent.mkdir(parents=True, exist_ok=True)
                os.replace(staged, path)
            elif not path.is_file():
                whole = False  # the staging folder was deleted, so the products must be remade
        os.replace(self._next, self._current)
        for root in roots:
            shutil.rmtree(self._staging(root), ignore_errors=True)
            _remove_if_empty(root / HIDDEN)
        return key if whole else None

    def clear_other_work(self, key: str) -> None:
        """Delete what a run with other settings left half done."""
        for root in {target.paths[0].parent for target in self.targets} | {self.directory}:
            if self._staging(root).is_dir():
                for old in self._staging(root).iterdir():
                    if old.name != key:
                        shutil.rmtree(old, ignore_errors=True)

    def staged(self, target: Target, key: str) -> Path:
        """Return where a product is written, in place of its first path, until the swap.

        Everything in that directory is published, but for hidden names that end in `.part`.
        """
        return self._places(target, key)[0] / target.paths[0].name

    def resume(self, target: Target, key: str, reuse: bool = True) -> bool:
        """Say whether a product is staged already, or else make room beside what was left of it."""
        folder, listing = self._places(target, key)
        if listing.exists():
            intact = (stamp(self.directory / e.staged) == e.stamp for e in read_manifest(listing))
            if reuse and manifest_key(listing) == key and all(intact) and self._is_sealed(listing):
                return True
            listing.unlink()
            shutil.rmtree(folder, ignore_errors=True)
        (self.staged(target, key) if target.folder else folder).mkdir(parents=True, exist_ok=True)
        return False

    def complete(self, target: Target, key: str) -> None:
        """List the files of a product that has been written."""
        folder, listing = self._places(target, key)
        product, parent = self._relative(target.paths[0]), target.paths[0].parent
        for file in _files_in(folder):
            flush(file)
        flush(self.staged(target, key) if target.folder else folder)
        entries = (
            Entry(
                target.kind,
                product,
                self._relative(parent / file.relative_to(folder)),
                stamp(file),
                self._relative(file),
            )
            for file in _files_in(folder)
        )
        write_manifest(listing, key, entries)
        records.save(_seal_of(listing), self._checksum(listing))

    def swap(self, key: str) -> None:
        """Put the staged products in place of this set's earlier files."""
        ours = self._known()
        listings = [self._places(target, key)[1] for target in self.targets]
        for target, listing in zip(self.targets, listings, strict=True):
            for entry in read_manifest(listing):
                self._check_file(self.directory / entry.path, target, ours)
        self._old.parent.mkdir(parents=True, exist_ok=True)
        obsolete = self._subject.sparing(self._obsolete(), manifest_key(self._current))
        write_manifest(self._old, key, obsolete)
        self._subject.save()
        # An earlier product that this run reads stays, and stays ours to replace.
        read = (e._replace(staged="") for e in read_manifest(self._current) if self._is_input(e))
        write_manifest(self._next, key, itertools.chain(read, *map(read_manifest, listings)))
        self.finish_swap()

    def published(self) -> list[Path]:
        """The set's files, with each folder of files as one path."""
        paths: dict[str, None] = {}
        for entry in read_manifest(self._current):
            if entry.staged:
                inside = entry.path.startswith(entry.product + os.sep)
                paths[entry.product if inside else entry.path] = None
        return [self.directory / path for path in paths]

    def _is_sealed(self, listing: Path) -> bool:
        """Whether a staged product, and the list of its files, are as `complete` left them."""
        try:
            return bool(records.load(_seal_of(listing)) == self._checksum(listing))
        except records.Damaged:
            return False

    def _checksum(self, listing: Path) -> int:
        def files() -> Iterator[Path]:
            yield listing
            room = _MOST_CHECKED_BYTES
            for entry in read_manifest(listing):
                path = self.directory / entry.staged
                size = path.stat().st_size if path.suffix == ".fits" else 0
                if size <= room:
                    room -= size
                    yield path

        return records.checksum_of_files(files())

    def _obsolete(self) -> Iterator[Entry]:
        """The last run's files, beginning with the one that vouched for the rest."""
        others = (path for path in self._manifests() if path != self._current)
        claimed = Hashes((e.path, e.stamp) for path in others for e in read_manifest(path))
        named = {t.kind: self._relative(t.paths[0]) for t in self.targets if t.named_by_user}
        last = self.targets[-1].kind
        for first in (True, False):
            for entry in read_manifest(self._current):
                # Giving a file a new name is how one keeps the old.
                renamed = named.get(entry.kind, entry.product) != entry.product
                kept = renamed or (entry.path, entry.stamp) in claimed or self._is_input(entry)
                if (entry.kind == last) != first or kept:
                    continue
                path = self.directory / entry.path
                if stamp(path) not in ("", entry.stamp):
                    self._spare(path, any(target.kind == entry.kind for target in self.targets))
                yield entry

    def _spare(self, path: Path, in_the_way: bool) -> None:
        """A file of ours that someone has edited holds their work too."""
        where = "left there"
        if in_the_way:
            names = (path.with_name(f"edited-{n}-{path.name}") for n in itertools.count(1))
            where = f"kept as {path.rename(next(n for n in names if not os.path.lexists(n))).name}"
        warn(f"{path} has changed since an earlier run wrote it, so it is {where}.")

    def _check_file(self, path: Path, target: Target, ours: Hashes) -> None:
        if not os.path.lexists(path):
            return
        way_out = "Give the output another name or directory."
        if _identity(path) in self._inputs or self._inside_input(path):
            raise InputError(f"The output {path} would replace an input of this run. {way_out}")
        if path.exists() and not path.is_file():
            raise InputError(f"The output {path} exists and is not an ordinary file. {way_out}")
        if not target.named_by_user and self._relative(path) not in ours:
            raise InputError(
                f"{path} exists, and chunkfinder has no record of making it. "
                "Move it, or set output.directory to another place."
            )

    def _is_input(self, entry: Entry) -> bool:
        return _identity(self.directory / entry.path) in self._inputs

    def _inside_input(self, path: Path) -> bool:
        folders = [f for f in self._input_folders if not self.directory.resolve().is_relative_to(f)]
        return any(path.resolve().is_relative_to(folder) for folder in folders)

    def _manifests(self) -> list[Path]:
        hidden = self.directory / HIDDEN
        return [*hidden.glob("*.files"), *hidden.glob("*.next")]

    def _known(self) -> Hashes:
        return Hashes(entry.path for path in self._manifests() for entry in read_manifest(path))

    def _staging(self, parent: Path) -> Path:
        return parent / HIDDEN / f"{self._name}-staging"

    def _places(self, target: Target, key: str) -> tuple[Path, Path]:
        root = self._staging(target.paths[0].parent) / key
        return root / target.kind, root / f"{target.kind}.done"

    def _relative(self, path: Path) -> str:
        return str(path).removeprefix(str(self.directory) + os.sep)


def _seal_of(listing: Path) -> Path:
    return listing.with_suffix(".checksum")


def _identity(path: Path) -> tuple[int, int] | None:
    """What is the same for a file under any of its names."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _check_directory(path: Path) -> None:
    existing = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise InputError(
            f"Results cannot go in {path}: {existing} is not a directory. "
            "Move it, or set output.directory to another place."
        )
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Results cannot go in {path}: {existing} is not writable. "
            "Set output.directory, or the output's name, to a place that is."
        )


def _files_in(folder: Path) -> Iterator[Path]:
    with os.scandir(folder) as found:
        for item in found:
            if item.is_dir():
                yield from _files_in(Path(item.path))
            elif not fnmatch(item.name, ".*.part"):
                yield Path(item.path)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
