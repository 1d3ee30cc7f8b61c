"""Write docs/settings.md from the settings classes: python scripts/settings_page.py"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from chunkfinder.config import positions, text, yaml_reader
from chunkfinder.config.peers import parameters
from chunkfinder.config.presets.files import describe_preset, preset_files
from chunkfinder.config.sections.section import Section, section_types
from chunkfinder.config.settings import Settings
from chunkfinder.config.template import yaml_value

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"

PRESETS = "\n".join(f"| `{name}` | {describe_preset(name)} |" for name in preset_files())

INTRODUCTION = f"""\
# Settings

<!-- Written by scripts/settings_page.py. Edit that, or the descriptions in chunkfinder/config/. -->

`chunkfinder init CUBE` writes a YAML file that describes every setting, and `configs/` holds
examples. A search needs only `input.path`. Defaults are Duchamp's, and SoFiA's for SoFiA's steps.

```yaml
input:
  path: cube.fits
filter: {{method: hanning, width: 5}}
threshold: {{snr: 5}}
grow: {{snr: 3}}
```

## Presets

A preset is a named set of settings. Ask for one with `--preset NAME`, with `preset: NAME` at the
top of a YAML file, or with `find(cube, preset=NAME)`. `run.json` records its name and every value.

| Preset | For |
|---|---|
{PRESETS}

    chunkfinder run cube.fits --preset wallaby --set threshold.snr=4
    chunkfinder init --preset wallaby    # writes it out in full, as wallaby.yaml

Your own settings lie over the preset's, key by key, and `--set` lies over both.

| Yours | Effect on the preset |
|---|---|
| `reliability: {{threshold: 0.9}}` | Changes that value, and keeps the rest of the section |
| `reliability: none`, `flag: none` | Drops the section |
| `filter: hanning`, or any other method than its own | Drops its filter, with all its keys |
| `threshold: {{flux: 2 mJy/beam}}` | Drops its `snr` |

`--preset` replaces a file's own `preset:`. A Duchamp, SoFiA or Selavy file takes none.

## Writing values

| To | Write |
|---|---|
| Switch on an optional section, with its defaults | `reliability: true`, or `filter: wavelet` |
| Switch it off, or unset a value | `reliability: none`. An empty `reliability:` is off too. |
| Give a flux | `0.035`, in the cube's unit (after `input.flux_unit`), or `35 mJy/beam` |
| Give a size | `8 GiB` (powers of 1024), `8 GB` or `8G` (powers of 1000), or bytes |
| Give a list | `[0, 3, 7]`, or `0, 3, 7` |
| Give a path | From the YAML file's directory. `~` is the home directory. |

In YAML, a misspelt or repeated key is refused, with its line.

## Changing settings for one run

`--set KEY=VALUE` takes the keys below and YAML values, whatever kind of file is run. Its paths
start from the working directory.

    chunkfinder run cube.fits --set grow.snr=3 --set 'compute.memory=8 GiB'
    chunkfinder run cube.fits --set 'filter={{method: hanning, width: 11}}'

- A mapping replaces the whole section. A dotted key changes one value, and switches its section on.
- Setting one of `snr`, `flux` and `fdr` drops the other two.
- Changing `filter.method` drops the old method's keys.

## Duchamp and SoFiA files

The kind of file is told from its content. It gets that program's output files in place of ours;
`--set 'output.products=[report]'` adds ours. Its paths start from the working directory.
`chunkfinder init FILE` shows what each parameter became.

| | Duchamp | SoFiA |
|---|---|---|
| No effect; noted if set | `flagXOutput`, `verbose`, `objectList`, `blankPixValue`, `flagMW`, \
`minMW`, `maxMW` | `pipeline.verbose`, `parameter.enable`, `reliability.plotExtra`, \
`output.showPreviewImage`, `output.dataFormat` |
| Refused | `usePrevious true` | A file of SoFiA 1 |
| An unknown name | Refused | Refused; noted if `pipeline.pedantic = false` |
| A repeated name | Noted; the last value counts | The same |
| Also accepted | `flagBlankPix`, `beamSize`, units on `threshold` | The keys of \
[versions 2.3 to 2.8](migrating.md#other-versions-of-sofia), and `key=value` words after the file |

Every other parameter is honoured. Duchamp's plots are PDF, so a `.ps` name ends in `.pdf`.
In the default names of reconstructions, `scaleMax 0` stays 0, where Duchamp puts the cube's
largest scale.

## Selavy parsets

A file with a line that begins `Selavy.` is a parset, and is run as a Duchamp file is. Keys ignore
case, `#` starts a comment outside quotes, a line with no `=` continues the last value, vectors are
`[a, b]`, and a switch is read from its first letter (`t`, `y`, `1`, or `f`, `n`, `0`).

| | Keys |
|---|---|
| Honoured | Duchamp's, with `image` and `resultsFile`; `VariableThreshold`, `Weights`, \
`extractSpectra`, `extractNoiseSpectra`, `extractMomentMap`, `extractCubelet` and \
`HiEmissionCatalogue`, with their subkeys; `sourceIdBase`, `sbid`, `imageHistory` |
| No effect here; noted | `nsubx`, `overlapx` and the others for tiles, `thresholdPerWorker`, \
`useCASAforFITS`, `imagetype` |
| No effect in Selavy either; noted | `flagFDR`, `flagBaseline`, `flagTrim`, `newFluxUnits`, \
`flagReconExists`, `flagSmoothExists`, `WeightScaling`, the plots; any filter beside \
`VariableThreshold` or `Weights.scaleByWeights` |
| Not provided; noted, and the search runs | Continuum fitting: `Fitter.*` |
| Not provided; refused | `optimiseMask = true`; `recon2D1D = true`, unless `VariableThreshold` \
overrules it |
| An unknown key, or another program's | Noted |

## Lists of positions

`flag.positions` and `reliability.positions` name text files with one position a line, in decimal
degrees and in the cube's own sky frame. Spaces, tabs, commas or semicolons part the columns. The
first two are longitude and latitude, unless a heading names others (`ra` and `dec`, `l` and `b`,
`lon` and `lat`). `#` starts a comment.

## Limits

Text files may be UTF-8, UTF-16 or UTF-32, with any line ends. Other encodings are allowed only
inside comments.

| | Limit |
|---|---|
| A settings file | {text.MAX_SETTINGS_BYTES >> 20} MiB |
| Values in a YAML file, with aliases counted in full | {yaml_reader.MAX_VALUES:,} |
| Nesting in a YAML file | {yaml_reader.MAX_DEPTH} levels |
| Parameters in a Duchamp, SoFiA or Selavy file | {parameters.MAX_PARAMETERS} |
| A list of positions | {positions.MAX_POSITIONS_BYTES >> 20} MiB |
"""


def render() -> str:
    lines = [INTRODUCTION]
    for name, field in Settings.model_fields.items():
        kinds = section_types(field.annotation)
        if not kinds:
            continue  # the preset, which the introduction describes
        off = " Off unless given." if field.default is None else ""
        lines += [f"## {name}", "", f"{field.description}{off}", ""]
        for kind in kinds:
            if len(kinds) > 1:
                lines += [f"### method: {kind.model_fields['method'].default}", ""]
            lines += ["| Key | Default | Meaning |", "|---|---|---|", *_rows(kind, ""), ""]
    return "\n".join(lines)


def _rows(kind: type[Section], prefix: str) -> Iterator[str]:
    for name, field in kind.model_fields.items():
        inner = section_types(field.annotation)
        value = getattr(kind(), name)
        shown = "" if isinstance(value, Section) else _default(field, value)
        yield f"| `{prefix}{name}` | {shown} | {field.description}{_choices(field.annotation)} |"
        for section in inner:
            yield from _rows(section, f"{prefix}{name}.")


def _default(field: FieldInfo, value: Any) -> str:
    if value in (None, (), {}):
        return "none"
    return f"`{yaml_value(field.default if isinstance(value, Path) else value)}`"


def _choices(annotation: Any) -> str:
    words = list(_words(annotation))
    return f" Choices: {', '.join(f'`{word}`' for word in words)}." if len(words) > 1 else ""


def _words(annotation: Any) -> Iterator[str]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for part in get_args(annotation):
            yield from _words(part)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
