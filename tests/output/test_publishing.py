"""Results are replaced as a set, and nothing else in the directory is touched."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from chunkfinder.errors import InputError
from chunkfinder.output.publish import HIDDEN, Publisher, Target


class Killed(BaseException):
    pass


def stage(publisher, target, key, write):
    if not publisher.resume(target, key):
        write(publisher.staged(target, key))
        publisher.complete(target, key)


def publisher_of(directory, names, name="results", inputs=(), peer=False):
    """`names` are file names, or kinds and file names. A name with no suffix is a folder."""
    kinds = names if isinstance(names, dict) else dict(zip(names, names, strict=True))
    targets = [Target(kind, (directory / n,), "." not in n, peer) for kind, n in kinds.items()]
    return Publisher(directory, name, targets, inputs)


def publish(directory, names, key, count=2, overwrite=True, **options):
    """Write `key` into each file, as a run does. Returns the names that had to be written."""
    publisher, written = publisher_of(directory, names, **options), []

    def write(path):
        written.append(path.name)
        for file in [path / f"{n}.fits" for n in range(count)] if path.is_dir() else [path]:
            file.write_text(key)

    publisher.check(overwrite)
    if publisher.finish_swap() != key:
        publisher.clear_other_work(key)
        for target in publisher.targets:
            stage(publisher, target, key, write)
        publisher.swap(key)
    return written


def contents(directory):
    files = (p for p in directory.rglob("*") if p.is_file() and HIDDEN not in p.parts)
    return {str(path.relative_to(directory)): path.read_text() for path in files}


def test_none_of_the_old_files_are_left_but_the_users_are(tmp_path):
    publish(tmp_path, ["a.csv", "cubelets", "plots", "run.json"], "old", count=3)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "cubelets/notes.txt").write_text("mine")
    publish(tmp_path, ["cubelets", "run.json"], "new", count=1)
    assert contents(tmp_path) == {
        "cubelets/0.fits": "new",
        "run.json": "new",
        "notes.txt": "mine",
        "cubelets/notes.txt": "mine",
    }
    assert not (tmp_path / "plots").exists()
    assert sorted(os.listdir(tmp_path / HIDDEN)) == ["results.cube", "results.files"]


@pytest.mark.parametrize("next_key", ["new", "other"])
def test_a_kill_at_any_step_is_repaired(tmp_path, monkeypatch, next_key):
    names = ["b.fits", "cubelets", "run.json"]
    for step in itertools.count():
        directory, calls = tmp_path / str(step), itertools.count()
        publish(directory, ["a.csv", *names], "old", count=3)
        old = contents(directory)

        def failing(function, calls=calls, step=step):
            def call(*arguments, **options):
                if next(calls) >= step:
                    raise Killed
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing(os.replace))
            patch.setattr(Path, "unlink", failing(Path.unlink))
            try:
                publish(directory, names, "new")
                break
            except Killed:
                pass
        new = dict.fromkeys(["b.fits", "cubelets/0.fits", "cubelets/1.fits", "run.json"], "new")
        left = contents(directory)
        assert len(set(left.values())) <= 1
        assert "run.json" not in left or left in (old, new)
        written = publish(directory, names, next_key)
        assert contents(directory) == dict.fromkeys(new, next_key)
        if next_key == "new" and left != old:
            assert written == []
    assert step > 15


def test_finished_products_are_not_written_again_unless_damaged(tmp_path):
    publisher = publisher_of(tmp_path, ["a.csv", "b.csv", "run.json"])
    for target in publisher.targets[:2]:
        stage(publisher, target, "key", lambda path: path.write_text("key"))
    next((tmp_path / HIDDEN).rglob("b.csv/b.csv")).write_text("k")
    assert publish(tmp_path, ["a.csv", "b.csv", "run.json"], "key") == ["b.csv", "run.json"]


@pytest.mark.parametrize("name", ["b.csv/b.csv", "b.csv.done", "b.csv.checksum"])
def test_a_finished_product_is_written_again_if_any_byte_of_it_or_its_list_changes(tmp_path, name):
    publisher = publisher_of(tmp_path, ["a.csv", "b.csv", "run.json"])
    for target in publisher.targets[:2]:
        stage(publisher, target, "key", lambda path: path.write_text("key" * 50_000))
    with (path := next((tmp_path / HIDDEN).rglob(name))).open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"\x01")
    assert publish(tmp_path, ["a.csv", "b.csv", "run.json"], "key") == ["b.csv", "run.json"]
    assert (tmp_path / "b.csv").read_text() == "key"


def test_a_users_file_is_never_replaced_by_our_names(tmp_path):
    (tmp_path / "mask.fits").write_text("mine")
    with pytest.raises(InputError, match="no record of making"):
        publisher_of(tmp_path, ["mask.fits"]).check(True)
    publish(tmp_path, ["cubelets", "run.json"], "old")
    (tmp_path / "cubelets/2.fits").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"2\.fits exists"):
        publish(tmp_path, ["cubelets", "run.json"], "new", count=3)
    assert contents(tmp_path) == before


def test_an_edited_product_is_not_removed(tmp_path, caplog):
    publish(tmp_path, ["a.reg", "run.json"], "old")
    (tmp_path / "a.reg").write_text("edited")
    publish(tmp_path, ["run.json"], "new")
    assert contents(tmp_path)["a.reg"] == "edited"
    assert "a.reg has changed" in caplog.text


def test_inputs_are_neither_replaced_nor_removed(tmp_path):
    publish(tmp_path, ["filtered.fits", "run.json"], "old")
    (tmp_path / "link.fits").symlink_to("filtered.fits")
    inputs = [tmp_path / "link.fits"]
    with pytest.raises(InputError, match="would replace an input"):
        publish(tmp_path, ["filtered.fits"], "new", inputs=inputs, peer=True)
    publish(tmp_path, ["run.json"], "new", inputs=inputs)
    assert contents(tmp_path)["filtered.fits"] == "old"
    publish(tmp_path, ["filtered.fits", "run.json"], "newer")
    assert contents(tmp_path)["filtered.fits"] == "newer"


def test_a_peers_file_replaces_what_it_names_unless_told_not_to(tmp_path):
    (tmp_path / "out.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite is false"):
        publish(tmp_path, ["out.txt"], "new", overwrite=False, peer=True)
    publish(tmp_path, ["out.txt"], "new", peer=True)
    assert contents(tmp_path) == {"out.txt": "new"}


def test_parameter_files_share_a_directory(tmp_path):
    publish(
        tmp_path, {"map": "map.pdf", "mask": "m1.fits", "out": "a.txt"}, "a", name="a", peer=True
    )
    publish(tmp_path, {"map": "map.pdf", "out": "b.txt"}, "a", name="b", peer=True)
    publish(tmp_path, {"mask": "m2.fits", "out": "a.txt"}, "c", name="a", peer=True)
    assert sorted(contents(tmp_path)) == ["a.txt", "b.txt", "m1.fits", "m2.fits", "map.pdf"]


def test_a_copied_directory_is_still_ours(tmp_path):
    publish(tmp_path / "first", ["a.csv", "run.json"], "old")
    shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copyfile)
    publish(tmp_path / "copy", ["run.json"], "new")
    assert contents(tmp_path / "copy") == {"run.json": "new"}
    assert contents(tmp_path / "first") == {"a.csv": "old", "run.json": "old"}


def test_impossible_destinations_are_refused(tmp_path):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe.txt")
    for names, message in [
        ({"a": "x.txt", "b": "x.txt"}, "two outputs"),
        ({"a": "file/x.txt"}, "not a directory"),
        ({"a": "pipe.txt"}, "not an ordinary file"),
    ]:
        with pytest.raises(InputError, match=message):
            publisher_of(tmp_path, names, peer=True).check(True)
