"""Times chunkfinder, Duchamp and SoFiA on simulated cubes, and prints Markdown tables.

Every figure is for the whole process, from a file in the page cache to the written results.
"""

from __future__ import annotations

import argparse
import contextlib
import fnmatch
import itertools
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import process
from benchmarks.jobs import CUBES, JOBS, Job
from benchmarks.process import Cost

CHUNKFINDER = Path(sys.executable).with_name("chunkfinder")
_MIB = 1 << 20
# A run shorter than this is made three times, and the median is given.
_REPEAT_BELOW = 5.0
_REPEAT_COMPILING_BELOW = 60.0
_NOTICEABLE = 0.1
_ESTIMATE_ABOVE = 10.0  # seconds; a shorter job takes little longer than its estimate
_QUIET_DUCHAMP = (
    "outFile results.txt; flagMaps false; flagPlotSpectra false; flagXOutput false; verbose false"
)


class Bench:
    def __init__(self, folder: Path, peers: dict[str, Path | None]) -> None:
        self.folder, self.peers = folder, peers
        self.work = folder / "work"
        self.environment = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        self.notes: list[str] = []
        self._peer_costs: dict[tuple[str, str], Cost] = {}

    def fresh(self, *command: str | Path, files: dict[str, str] | None = None) -> Cost:
        """Run in an empty directory, with nothing left for the disk to write."""
        shutil.rmtree(self.work, ignore_errors=True)
        self.work.mkdir()
        for name, text in (files or {}).items():
            (self.work / name).write_text(re.sub(r";\s*", "\n", text) + "\n")
        os.sync()
        return process.run(command, self.work, self.environment, bounded=files is not None)

    def script(self, module: str, *arguments: str | Path) -> Cost:
        command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
        return process.run(command, self.folder, self.environment)

    def simulate(self, name: str) -> Path:
        path = self.folder / f"{name}.fits"
        if not path.exists():
            self.fresh(CHUNKFINDER, "simulate", path, *CUBES[name].split())
        return path

    def search(self, job: Job, cube: Path, *command: str) -> Cost:
        settings = [f"input.path={cube}", "output.directory=results", *job.settings]
        if job.weights:
            weights = cube.with_suffix(".weights.fits")
            if not weights.exists():
                self.script("cubes", "weights", cube, weights)
            settings.append(f"input.weights={weights}")
        options = [word for setting in settings for word in ("--set", setting)]
        return self.fresh(CHUNKFINDER, *command or ["run"], job.config or cube, *options)

    def peer(self, job: Job, cube: Path) -> tuple[str, Cost] | None:
        command: list[str | Path]
        if job.duchamp and (program := self.peers["Duchamp"]):
            name, command = "Duchamp", [program, "-p", "job.par"]
            text = f"imageFile {cube}; {_QUIET_DUCHAMP}; {job.duchamp}"
        elif job.sofia and (program := self.peers["SoFiA"]):
            name, command = "SoFiA", [program, "job.par"]
            text = f"input.data = {cube}; output.directory = .; {job.sofia}"
        else:
            return None
        if (name, text) not in self._peer_costs:
            cost = _typical(lambda: self.fresh(*command, files={"job.par": text}))
            table = next(self.work.glob("results.txt" if job.duchamp else "*_cat.txt"))
            lines = table.read_text(errors="replace").splitlines()
            count = sum(bool(line.strip()) and not line.startswith("#") for line in lines)
            self._peer_costs[name, text] = cost._replace(output=f"{count:,}")
        return name, self._peer_costs[name, text]

    def row(self, job: Job, cube: Path) -> list[str]:
        with contextlib.suppress(process.Failed):
            self.search(job, self.simulate("small"))  # compiles the kernels that the job uses
        if job.by_default:
            process.read_seconds(cube)  # fills the page cache
        ours = _typical(lambda: self.search(job, cube))
        if "Compiling" in ours.output and ours.seconds < _REPEAT_COMPILING_BELOW:
            ours = self.search(job, cube)
        if "Compiling" in ours.output:
            self.notes.append(f"{job.name}: the time includes compiling.")
        record = json.loads((self.work / "results/run.json").read_text())
        for stage in record["stages"]:
            if stage["peak_bytes"] > stage["projected_bytes"]:
                self.notes.append(f"{job.name}: the stage '{stage['name']}' passed its projection.")
        if job.counts_found:
            truth = cube.with_name(f"{cube.stem}_truth.ecsv")
            found = self.script("cubes", "found", truth, self.work / "results/catalogue.ecsv")
            self.notes.append(f"{job.name}: {found.output.strip()}.")
        cells = [job.name, job.cube, *_cells(ours), *_work(ours), f"{record['sources']:,}"]
        estimating = ours.seconds > _ESTIMATE_ABOVE
        plan = self.search(job, cube, "plan", *([] if estimating else ["--no-estimate"])).output
        cells += [_after("Reading  about", plan), f"{ours.read / cube.stat().st_size:.1f}"]
        cells.append(_after("Estimated time", plan, words=2) if estimating else "")
        if (peer := self.peer(job, cube)) is None:
            return [*cells, *[""] * 7]
        name, theirs = peer
        return [
            *cells,
            name,
            *_cells(theirs),
            *_work(theirs),
            theirs.output,
            f"{theirs.seconds / ours.seconds:.1f}",
        ]

    def start_up(self) -> None:
        """The first search fills an empty compile cache; other filters then add to it."""
        cube, job = self.simulate("small"), Job("start-up", "small")
        shutil.rmtree(self.environment["NUMBA_CACHE_DIR"])
        _print_row(["first run, compiling", *_cells(self.search(job, cube)), "2 MiB cube"])
        _print_row(["later runs", *_cells(_typical(lambda: self.search(job, cube))), "2 MiB cube"])
        _print_row(["`--help`", *_cells(_typical(lambda: self.fresh(CHUNKFINDER, "--help"))), ""])

    def plan(self) -> None:
        sparse = self.folder / "sparse.fits"
        self.script("survey_size", "sparse", sparse)
        for preset in ("faint", "wallaby"):
            cost = self.fresh(CHUNKFINDER, "plan", sparse, "--preset", preset, "--no-estimate")
            reads, files = (_after(f"{n} about", cost.output) for n in ("Reading ", "Files   "))
            scratch = _after("Scratch  at most", cost.output, words=2)
            size = f"{reads} reads, {scratch} of scratch, {files} files"
            _print_row([f"`plan` for 2 TB, `{preset}`", *_cells(cost), size])
        sparse.unlink()

    def reduction(self) -> None:
        cost = self.script("survey_size", "reduce", self.work)
        _print_row(["merging for 2 TB", *_cells(cost), cost.output.strip()])

    def sliding_box(self) -> None:
        cost = self.script("sliding_box")
        _print_row(["sliding box, one core", *_cells(cost), cost.output.strip()])


def _typical(measure: Callable[[], Cost]) -> Cost:
    first = measure()
    return first if first.seconds > _REPEAT_BELOW else sorted([first, measure(), measure()])[1]


def _after(label: str, plan: str, words: int = 1) -> str:
    """The words that follow a label in what `chunkfinder plan` printed."""
    return " ".join(plan.partition(label)[2].split()[:words])


def _cells(cost: Cost) -> list[str]:
    return [f"{cost.seconds:.{2 if cost.seconds < 10 else 1}f}", f"{cost.peak // _MIB:,}"]


def _work(cost: Cost) -> list[str]:
    """The CPU time, and how long a virtual machine's cores waited for their host."""
    return [f"{cost.cpu:.1f}", f"{cost.stolen:.0%}" if cost.stolen > _NOTICEABLE else ""]


def _print_row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _print_heading(titles: str) -> None:
    cells = titles.split(", ")
    print()
    _print_row(cells)
    print("|" + "---|" * len(cells))


def _program(name: str) -> Path:
    if (found := shutil.which(name)) is None:
        raise argparse.ArgumentTypeError(f"{name} is not a program")
    return Path(found).absolute()


def main() -> int:
    others = {"start-up": Bench.start_up, "plan": Bench.plan, "reduction": Bench.reduction}
    others["sliding-box"] = Bench.sliding_box
    names = [*others, *(job.name for job in JOBS)]
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("patterns", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}")
    parser.add_argument("--duchamp", type=_program, metavar="PROGRAM")
    parser.add_argument("--sofia", type=_program, metavar="PROGRAM")
    parser.add_argument(
        "--directory",
        type=Path,
        help="where to work; needs 25 GiB, or 60 for the jobs on 26 GiB, which run only if named",
    )
    options = parser.parse_args()
    chosen = {name for pattern in options.patterns for name in fnmatch.filter(names, pattern)}
    if not options.patterns:
        chosen = {*others, *(job.name for job in JOBS if job.by_default)}
    elif not chosen:
        parser.error("no job has such a name")

    failed = False
    with contextlib.ExitStack() as stack:
        place = tempfile.TemporaryDirectory(prefix="benchmark-", dir=options.directory)
        folder = stack.enter_context(place)
        bench = Bench(Path(folder).absolute(), {"Duchamp": options.duchamp, "SoFiA": options.sofia})
        stack.callback(lambda: print("", *bench.notes, sep="\n"))  # after an interruption too
        _print_heading("Job, Seconds, Peak MiB, Size")
        for name in filter(chosen.__contains__, others):
            others[name](bench)
        _print_heading(
            "Job, Cube, Seconds, Peak MiB, CPU, Waiting, Sources, Planned reads, Reads, Estimate, "
            "Beside, Its seconds, Its MiB, Its CPU, Its waiting, Its sources, Speed-up"
        )
        jobs = [job for job in JOBS if job.name in chosen]
        for name, group in itertools.groupby(jobs, lambda job: job.cube):
            cube = bench.simulate(name)
            for job in group:
                try:
                    _print_row(bench.row(job, cube))
                except process.Failed as error:
                    failed = True
                    bench.notes.append(f"{job.name}: {error}")
            if name == "4gib":
                bench.notes.append(
                    f"A bare read of {name} took {process.read_seconds(cube):.2f} s."
                )
                seconds = process.write_seconds(bench.work / "copy", cube.stat().st_size)
                bench.notes.append(f"A bare write of as many bytes as {name} took {seconds:.1f} s.")
            for path in bench.folder.glob(f"{name}.*fits"):
                path.unlink()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
