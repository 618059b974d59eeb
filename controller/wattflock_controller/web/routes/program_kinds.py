"""The kinds of program, from which the control room builds its form."""

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from wattflock_controller.services.base import ServiceKind
from wattflock_controller.services.fields import Control, InForm
from wattflock_controller.services.programs import KINDS

router = APIRouter(tags=["Actions"])


class FormChoice(BaseModel):
    value: int | str
    label: str


class FormField(BaseModel):
    name: str = Field(description="The field's key in a program's `service`")
    label: str
    control: Control
    scale: float = Field(description="The field's value when the operator types 1")
    required: bool
    default: float | str | None
    minimum: float | None
    maximum: float | None
    whole_number: bool
    choices: list[FormChoice]


class ProgramKind(BaseModel):
    kind: str
    title: str
    in_form: bool = Field(description="False if the kind needs a field that the form cannot show")
    fields: list[FormField]


@router.get("/program-kinds")
async def list_program_kinds() -> list[ProgramKind]:
    """Every kind of program, with the fields that the control room's form shows for it."""
    return [_described(kind) for kind in KINDS]


def _described(kind: type[ServiceKind]) -> ProgramKind:
    schemas = kind.model_json_schema()["properties"]
    fields = []
    in_form = True
    for name, info in kind.model_fields.items():
        shown = next((note for note in info.metadata if isinstance(note, InForm)), None)
        if shown:
            fields.append(_form_field(name, shown, schemas[name], required=info.is_required()))
        elif name != "kind" and info.is_required():
            in_form = False
    return ProgramKind(kind=kind.kind_name(), title=kind.title, in_form=in_form, fields=fields)


def _form_field(name: str, shown: InForm, schema: dict[str, Any], *, required: bool) -> FormField:
    value_schema = schema.get("anyOf", [schema])[0]  # a field that may be null lists its own type first
    return FormField(
        name=name,
        label=shown.label,
        control=shown.control,
        scale=shown.scale,
        required=required,
        default=schema.get("default") if shown.default is None else shown.default,
        minimum=value_schema.get("minimum"),
        maximum=value_schema.get("maximum"),
        whole_number=value_schema.get("type") == "integer",
        choices=[FormChoice(value=value, label=label) for value, label in shown.choices.items()],
    )
