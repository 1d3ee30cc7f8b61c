"""`chunkfinder simulate`, and the cube that `chunkfinder demo` searches."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from chunkfinder.cli.display import plural, show
from chunkfinder.cli.init import write_new
from chunkfinder.config.draft import requirement
from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.config.sections.simulation import Simulation
from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError
from chunkfinder.simulate.cube import truth_path, write_simulation

_Kind = TypeVar("_Kind", bound=Simulation)
_DEMO = {
    "sources": 12, "peak": (2.5, 6), "width": (12, 45), "size": (0, 8), "beam": 4,
    "profile": "horned", "noise_model": "realistic",
}  # fmt: skip


def check_options(kind: type[_Kind], options: Mapping[str, object]) -> _Kind:
    """The simulation that a command's options describe. One that is None was not given."""
    try:
        return kind.model_validate({k: v for k, v in options.items() if v is not None})
    except ValidationError as error:
        fault = error.errors()[0]
        name = str(fault["loc"][0])
        flag = name.replace("_", "-")
        raise InputError(f"--{flag} {requirement(fault)}; found {options[name]}.") from None


def make_cube(
    path: Path, options: Mapping[str, object], overrides: list[str], progress: Progress
) -> None:
    """Simulate a cube as a command's options describe it."""
    simulation = check_options(Simulation, options)
    for override in overrides:
        if not override.startswith("compute"):
            raise InputError(f"--set {override}: a simulation takes only compute settings.")
    _write(path, simulation, load_settings(None, overrides).compute, progress)


def prepare_demo(directory: Path, preset: str | None, progress: Progress) -> Path:
    """Make the demo's cube and settings, unless they are there already. Returns the settings."""
    cube = directory / "demo.fits"
    given = {"input.path": cube, "input.spectral_type": "VOPT", "input.spectral_unit": "km/s"}
    given["output.directory"] = directory / "results"
    settings = to_settings(given, preset or "faint")
    settings_file = directory / ("demo.yaml" if preset is None else f"demo-{settings.preset}.yaml")
    if not (cube.exists() and truth_path(cube).exists()):
        _write(cube, Simulation.model_validate(_DEMO), ComputeSettings(), progress)
    if not settings_file.exists():
        heading = (
            f"The settings that 'chunkfinder demo' runs: the preset {settings.preset}, in full."
        )
        write_new(settings_file, settings, heading)
    return settings_file


def _write(
    path: Path, simulation: Simulation, compute: ComputeSettings, progress: Progress
) -> None:
    write_simulation(path, simulation, compute, progress)
    galaxies = plural(simulation.sources, "source")
    show(f"Wrote {path}, with {galaxies} listed in {truth_path(path)}.")
