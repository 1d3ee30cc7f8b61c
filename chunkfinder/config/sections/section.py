"""What all sections of the settings have in common."""

from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.fields import FieldInfo


def setting(default: Any, description: str, **limits: Any) -> Any:
    """Declare one setting. The description goes into the manual and into `chunkfinder init`."""
    return Field(default, description=description, **limits)


def subsection(kind: type["Section"], description: str) -> Any:
    """Declare a section that is always present."""
    return Field(default_factory=kind, description=description)


class Section(BaseModel):
    """A group of settings: checked when made, and unchangeable afterwards."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values = {}
        for key, value in given.items():
            field = cls.model_fields.get(key)
            values[key] = value if field is None else spell_out(field, value)
        return cls._complete(values)

    @classmethod
    def _complete(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Fill in defaults that depend on what else was given."""
        return values


def section_types(annotation: Any) -> list[type[Section]]:
    """The kinds of section that a field may hold; empty for a plain value."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [kind for part in get_args(annotation) for kind in section_types(part)]


def spell_out(field: FieldInfo, value: Any) -> Any:
    """Turn the short forms (none, true, false, a bare method name) into the full ones."""
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        value = value.tolist()
    word = str(value).lower() if value is None or isinstance(value, str | bool) else ""
    optional = type(None) in get_args(field.annotation)
    if word == "none" and (optional or field.default == ()):
        return None if optional else ()
    kinds = section_types(field.annotation)
    if not kinds:
        return value
    if optional and word in ("false", "no", "off"):
        return None
    if word in (("true", "yes", "on") if optional else ("none",)):
        return {}
    if word and "method" in kinds[0].model_fields:
        return {"method": value}
    return value


def fields_of(kinds: list[type[Section]]) -> dict[str, FieldInfo]:
    """Every key that any of these sections takes."""
    return {key: field for kind in kinds for key, field in kind.model_fields.items()}
