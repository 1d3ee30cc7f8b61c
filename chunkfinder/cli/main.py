"""The ``chunkfinder`` command: its arguments and its exit status.

Each command imports what it needs when it runs, so that ``--help`` is quick.
"""

import gc
import io
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from chunkfinder._version import __version__
from chunkfinder.cli.display import choose_progress, say, show, showing_warnings
from chunkfinder.config.presets.files import preset_files
from chunkfinder.engine.process import own_process, spare_imports_from_collection
from chunkfinder.errors import InputError, RunError, collecting_warnings

if TYPE_CHECKING:
    from chunkfinder.config.settings import Settings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Source = Annotated[
    Path,
    typer.Argument(
        metavar="CONFIG|CUBE",
        help="Settings (YAML, or a Duchamp, SoFiA or Selavy file), or a cube to use with the "
        "defaults.",
    ),
]
More = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[SOFIA]...",
        help="As for SoFiA: more parameter files and key=value words, of which the last counts.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, such as grow.snr=3 or output.directory=deep. May be repeated.",
    ),
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset",
        metavar="NAME",
        help=f"Start from a named set of settings: {', '.join(preset_files())}.",
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def command() -> int:
    """`main` in a process of its own, where the garbage collector, malloc and BLAS may be tuned."""
    own_process()
    spare_imports_from_collection()
    # Each task has one core, and OpenBLAS's own threads would spin on the others as numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        status = main()
    finally:
        gc.freeze()
    if status and any(thread.name.startswith("ThreadPool") for thread in threading.enumerate()):
        # Python would wait for the kernel of a stopped task, which can take minutes.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 if it finished, 2 for bad settings or input, and else 1."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with showing_warnings():
            app(arguments, prog_name="chunkfinder")
    except SystemExit as stop:
        if isinstance(stop.code, str):
            raise
        return stop.code or 0
    except (InputError, RunError, OSError) as error:
        say(f"Error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        say("Error: the machine ran out of memory. Set compute.memory to what is really free.")
        return 1
    return 0


def _print_version(asked: bool) -> None:
    if asked:
        show(f"chunkfinder {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find and measure sources in spectral-line cubes far larger than memory.

    New here? Try 'chunkfinder demo', then 'chunkfinder run CUBE'.
    """


@contextmanager
def resumable() -> Iterator[None]:
    """Around long work: on Ctrl-C or SIGTERM, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to go on from what was finished.")
        raise typer.Exit(1) from None


def changes(preset: str | None, overrides: list[str] | None) -> list[str]:
    """What --preset and --set ask for, as KEY=VALUE."""
    return ([] if preset is None else [f"preset={preset}"]) + (overrides or [])


def settings_for(
    source: Path, overrides: list[str] | None, more: list[str] | None = None
) -> "Settings":
    """The settings of a command that needs a cube."""
    from chunkfinder.config.load import load_settings

    settings = load_settings(source, overrides or (), more or ())
    if settings.input.path is None:
        raise InputError(
            f"{source} names no cube. Give input.path (imageFile for Duchamp, input.data for "
            "SoFiA, Selavy.image for Selavy), or add --set input.path=CUBE."
        )
    return settings


@app.command()
def run(
    source: Source,
    others: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CUBE|SOFIA]...",
            help="Cubes to search in turn. Each gets a directory inside output.directory, and "
            "their catalogues are joined. Or, as for SoFiA, more parameter files and key=value "
            "words, of which the last counts.",
        ),
    ] = None,
    preset: Preset = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Search a cube, or many, and write its catalogue and mask.

    A run that was stopped goes on from what it had finished.
    """
    from chunkfinder.config.load import is_sofia_argument

    given = changes(preset, overrides)
    words = [other for other in others or () if is_sofia_argument(other)]
    if cubes := [Path(other) for other in others or () if other not in words]:
        with resumable():
            status = _run_many(source, cubes, given, words, quiet)
        raise typer.Exit(status)
    with resumable(), collecting_warnings():
        settings = settings_for(source, given, words)

        from chunkfinder import pipeline
        from chunkfinder.cli.summary import summarise_run

        show(summarise_run(pipeline.run(settings, choose_progress(quiet))))


def _run_many(
    source: Path, cubes: list[Path], overrides: list[str], words: list[str], quiet: bool
) -> int:
    from chunkfinder.cli.batch import run_batch
    from chunkfinder.config.load import is_cube

    if is_cube(source.expanduser()):
        cubes = [source, *cubes]
    elif source.exists() and not source.is_file():
        raise InputError(f"{source} can be read only once. For many cubes, save it as a file.")
    return run_batch(
        cubes, lambda more: settings_for(source, overrides + more, words), choose_progress(quiet)
    )


@app.command()
def plan(
    source: Source,
    more: More = None,
    preset: Preset = None,
    overrides: Overrides = None,
    detail: Annotated[
        bool, typer.Option("--detail", help="List every stage, with its blocks and tasks.")
    ] = False,
    no_estimate: Annotated[
        bool, typer.Option("--no-estimate", help="Skip the trial, and give no time.")
    ] = False,
) -> None:
    """Show the steps, memory, disk and time that a run would take.

    The time comes from a few seconds' trial on a small piece of the cube, on this machine, in a
    temporary folder on the scratch disk. All the rest comes from the header.
    """
    settings = settings_for(source, changes(preset, overrides), more)

    from chunkfinder import pipeline
    from chunkfinder.cli.plan import summarise_plan
    from chunkfinder.readers.open import open_cube

    cube = open_cube(settings.input.path, settings.input)
    planned, estimated = pipeline.plan(cube, settings), None
    if not no_estimate:
        from chunkfinder.estimate.calibrate import estimate

        estimated = estimate(cube, settings, planned, choose_progress())
    show(summarise_plan(planned, cube, settings, estimated, detail))


@app.command()
def compare(
    first: Annotated[
        Path, typer.Argument(metavar="A", help="A run's output directory, or its catalogue.")
    ],
    second: Annotated[Path, typer.Argument(metavar="B", help="Another.")],
    radius: Annotated[
        float | None,
        typer.Option(metavar="ARCSEC", help="Pair sources this far apart, however small they are."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write every pair to this new ECSV file.")
    ] = None,
) -> None:
    """Show which sources two runs share, and which only one found.

    They are matched by their positions on the sky and in the band.
    """
    from chunkfinder.cli.compare import compare_runs

    compare_runs(first, second, radius, output)


@app.command()
def convert(
    source: Source,
    store: Annotated[
        Path | None, typer.Argument(help="The store to make. [default: the cube's name, as .zarr]")
    ] = None,
    preset: Preset = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Copy a cube to a zarr store, which later runs reuse."""
    with resumable():
        settings = settings_for(source, changes(preset, overrides))

        from chunkfinder.readers.convert import convert_cube

        made = convert_cube(settings.input, settings.compute, store, choose_progress(quiet))
        show(f"Wrote {made}")


@app.command()
def init(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CUBE|PARAMETERS]", help="A cube, or a Duchamp, SoFiA or Selavy file."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The new file; - prints it. [default: the source's name, as .yaml]",
        ),
    ] = None,
    preset: Preset = None,
    overrides: Overrides = None,
) -> None:
    """Write commented YAML settings for a cube, a preset, or a Duchamp, SoFiA or Selavy file.

    No file is ever overwritten.
    """
    from chunkfinder.cli.init import write_settings

    write_settings(source, output, changes(preset, overrides))


@app.command()
def vet(
    results: Annotated[Path, typer.Argument(help="The output directory of a finished run.")],
    marks: Annotated[
        list[Path],
        typer.Argument(help="Files exported from its report, or an earlier run's. The last wins."),
    ],
    keep: Annotated[
        str, typer.Option(metavar="MARKS", help="The sources to keep; false is also a choice.")
    ] = "real,unsure,unmarked",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Where to write. [default: vetted, inside RESULTS]"),
    ] = None,
) -> None:
    """Apply a report's marks, to give the final catalogue and mask.

    The run's own files are not changed, and sources keep their IDs.
    """
    from chunkfinder.cli.vet import vet_run

    vet_run(results, marks, keep, output)


def _option(metavar: str, description: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar=metavar, help=description)
    return option


Profile = Annotated[str, _option("NAME", "Their lines' shape: gaussian, or horned.")]
NoiseModel = Annotated[
    str | None,
    _option(
        "NAME",
        "realistic: correlated as the beam is, like real noise. convolved: white noise convolved "
        "with the beam, which is smoother.  [default: convolved]",
    ),
]
ChannelCorrelation = Annotated[
    str | None,
    _option("R", "Of the noise in neighbouring channels: 0 to 0.7, or hanning.  [default: 0]"),
]


@app.command()
def simulate(
    cube: Annotated[Path, typer.Argument(help="The FITS file to make.")],
    shape: Annotated[str, _option("Z,Y,X", "Channels, rows and columns.")] = "256,128,128",
    seed: Annotated[int, _option("N", "The same seed gives the same cube.")] = 0,
    beam: Annotated[float, _option("PIXELS", "The beam's FWHM.")] = 3.0,
    noise: Annotated[float, _option("JY/BEAM", "The noise's standard deviation.")] = 0.001,
    sources: Annotated[int, _option("N", "The number of galaxies.")] = 20,
    peak: Annotated[str, _option("LOW,HIGH", "Their peaks, in units of the noise.")] = "4,15",
    width: Annotated[str, _option("LOW,HIGH", "Their lines' FWHM, in channels.")] = "5,15",
    size: Annotated[str, _option("LOW,HIGH", "Their FWHM before the beam, in pixels.")] = "0,5",
    profile: Profile = "gaussian",
    noise_model: NoiseModel = None,
    channel_correlation: ChannelCorrelation = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="compute.KEY=VALUE", help="Set the memory, workers, ..."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Make a FITS cube of noise and galaxies, of any size.

    The galaxies are listed beside it, in NAME_truth.ecsv. No file is ever overwritten.
    """
    with resumable():
        from chunkfinder.cli.simulate import make_cube

        options = {"shape": shape, "seed": seed, "beam": beam, "noise": noise, "sources": sources}
        models = {"peak": peak, "width": width, "size": size, "profile": profile}
        noises = {"noise_model": noise_model, "channel_correlation": channel_correlation}
        make_cube(cube, options | models | noises, overrides or [], choose_progress(quiet))


@app.command()
def evaluate(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG|CUBE]", help="As for run. If no cube is named, cubes are simulated."
        ),
    ] = None,
    realisations: Annotated[int, _option("N", "The number of searches.")] = 10,
    sources: Annotated[int, _option("N", "The galaxies injected for each search.")] = 50,
    peak: Annotated[str, _option("LOW,HIGH", "Their peaks, in units of the noise.")] = "1,10",
    width: Annotated[str, _option("LOW,HIGH", "Their lines' FWHM, in channels.")] = "5,15",
    size: Annotated[str, _option("LOW,HIGH", "Their FWHM before the beam, in pixels.")] = "0,5",
    profile: Profile = "gaussian",
    noise_model: NoiseModel = None,
    channel_correlation: ChannelCorrelation = None,
    shape: Annotated[
        str | None, _option("Z,Y,X", "The size of simulated cubes.  [default: 256,128,128]")
    ] = None,
    seed: Annotated[int, _option("N", "The same seed gives the same galaxies and noise.")] = 0,
    preset: Preset = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Measure the completeness, reliability and bias of a search.

    Galaxies are injected as the cube is read; its file is not changed. The results go in
    evaluation/, inside output.directory.
    """
    with resumable():
        from chunkfinder.cli.evaluate import run_evaluation

        options = {"realisations": realisations, "sources": sources, "shape": shape, "seed": seed}
        models = {"peak": peak, "width": width, "size": size, "profile": profile}
        noises = {"noise_model": noise_model, "channel_correlation": channel_correlation}
        run_evaluation(
            source, options | models | noises, changes(preset, overrides), choose_progress(quiet)
        )


@app.command()
def demo(
    directory: Annotated[Path, typer.Argument(help="Where to work.")] = Path("chunkfinder-demo"),
    preset: Preset = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Simulate a small cube and search it."""
    with resumable():
        from chunkfinder.cli.simulate import prepare_demo

        settings_file = prepare_demo(directory, preset, choose_progress(quiet))
    run(settings_file, overrides=overrides, quiet=quiet)
    show(f"\nTo try other settings, edit {settings_file} and give it to 'chunkfinder run'.")
