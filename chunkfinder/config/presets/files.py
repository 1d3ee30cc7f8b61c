"""Finds the presets. Each YAML file in this folder is one."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def preset_files() -> dict[str, Path]:
    """The file of each preset, by name, in alphabetical order."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"))}


def describe_preset(name: str) -> str:
    """What a preset is for: the comment on the first line of its file."""
    return preset_files()[name].read_text("utf-8").partition("\n")[0].removeprefix("# ")
