"""`chunkfinder init`: a commented YAML file to start from."""

import shlex
import sys
from pathlib import Path

from chunkfinder.cli.display import show
from chunkfinder.config.load import cube_stem, is_cube, load_settings
from chunkfinder.config.presets.files import describe_preset
from chunkfinder.config.settings import Settings
from chunkfinder.config.template import to_yaml
from chunkfinder.errors import InputError


def write_settings(source: Path | None, output: Path | None, overrides: list[str]) -> None:
    """Write the settings that `chunkfinder run SOURCE` would use to a new YAML file."""
    settings = load_settings(source, overrides)
    lines = []
    if source is not None:
        lines.append(
            _about_cube(settings) if is_cube(source) else f"Translated from {source.name}."
        )
        stem = cube_stem(source)
    elif settings.preset is not None:
        stem = settings.preset
    else:
        raise InputError("init needs a cube, a file of settings, or --preset NAME.")
    if settings.preset is not None:
        lines.append(f"The preset {settings.preset}, in full. {describe_preset(settings.preset)}")
    lines.append("Paths start from this file's directory. Remove a # to use a setting.")
    heading = "\n".join(lines)
    if output == Path("-"):
        sys.stdout.write(to_yaml(settings, Path(), heading))
        return
    write_new(output := output or Path(f"{stem or 'chunkfinder'}.yaml"), settings, heading)
    show(f"Wrote {output}. Edit it, then: chunkfinder run {shlex.quote(str(output))}")


def write_new(path: Path, settings: Settings, heading: str) -> None:
    """Save settings as YAML, in a file that must not exist yet."""
    text = to_yaml(settings, path.parent, heading)
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Remove it, or name another with -o.") from None
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{path} cannot be made: {error.strerror}. Name another with -o."
        ) from None


def _about_cube(settings: Settings) -> str:
    from chunkfinder.cli.summary import describe_cube
    from chunkfinder.readers.open import open_cube

    cube = open_cube(settings.input.path, settings.input)
    lines = [f"Settings for {describe_cube(cube)}."]
    coordinates = cube.coordinates
    if coordinates.has_spectral:
        step = f"{coordinates.cdelt[2]:.6g} {coordinates.spectral_unit}".strip()
        lines.append(f"The spectral axis is {coordinates.spectral_type}, in steps of {step}.")
    if cube.beam is None:
        lines.append("The header gives no beam; input.beam_fwhm can supply one.")
    else:
        lines.append(f"The beam covers {cube.beam.area:.3g} pixels.")
    return "\n".join(lines)
