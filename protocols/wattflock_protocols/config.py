"""TOML files checked against a model, with errors that name the file and the key."""

import json
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic_core import ErrorDetails

from .errors import InputError
from .text import decode_text


class Section(BaseModel):
    """A table of settings. An unknown key is an error: it is usually a misspelt one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_switch_for_a_number(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation not in (bool, bool | None):
            raise ValueError("cannot be true or false")
        return value


_S = TypeVar("_S", bound=Section)


def beside_config(path: Path, info: ValidationInfo) -> Path:
    """A relative path counts from the folder of the file that names it."""
    folder: Path = info.context or Path()
    return folder / path.expanduser()


ConfigPath: TypeAlias = Annotated[Path, AfterValidator(beside_config)]


def load_toml(path: Path, model: type[_S]) -> _S:
    return checked(read_toml(path), model, str(path), path.parent)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    text = decode_text(data, path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def checked(content: object, model: type[_S], source: str, folder: Path) -> _S:
    try:
        return model.model_validate(content, context=folder)
    except ValidationError as invalid:
        problems = "; ".join(_explain(error, model) for error in invalid.errors()[:5])
        raise InputError(f"{source}: {problems}") from None


def toml_text(settings: Mapping[str, object]) -> str:
    """Keys, and then tables of keys. For such values, JSON's spelling is TOML's."""
    tables = {name: table for name, table in settings.items() if isinstance(table, Mapping)}
    keys = (f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in settings.items() if key not in tables)
    return "".join([*keys, *(f"\n[{name}]\n{toml_text(table)}" for name, table in tables.items() if table)])


def closest(word: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches  # only now, to keep it out of a running agent's memory

    return next(iter(get_close_matches(word, known, n=1)), None)


def _explain(error: ErrorDetails, model: type[Section]) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "extra_forbidden":
        close = closest(str(error["loc"][-1]).lower(), _keys(model))
        return f"{key} is not a known key" + (f" (did you mean {close}?)" if close else "")
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return f"{key}: {problem}" if key else problem


def _keys(annotation: Any) -> set[str]:
    """Every key of a model and of the models within it."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        fields = annotation.model_fields
        return set(fields).union(*(_keys(field.annotation) for field in fields.values()))
    return set().union(*map(_keys, getattr(annotation, "__args__", ())))
