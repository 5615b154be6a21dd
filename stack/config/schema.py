"""The base of every table in a user's file, and the value types that they share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, model_validator

Coordinate = Annotated[float, Field(ge=-100, le=100)]
Point = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=3)]
Point3 = tuple[Coordinate, Coordinate, Coordinate]
Length = Annotated[float, Field(gt=0, le=100)]
Gain = Annotated[float, Field(gt=0, le=50)]
Name = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f-\x9f]+$")]


class Table(BaseModel):
    """A TOML table: frozen, finite, and with no key that we do not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _true_is_no_number(cls, table: Any) -> Any:
        for key, value in table.items() if isinstance(table, dict) else ():
            items = value if isinstance(value, list) else [value]
            field = cls.model_fields.get(key)
            if (
                field
                and "bool" not in str(field.annotation)
                and any(isinstance(item, bool) for item in items)
            ):
                raise ValueError(f"{key}: true or false cannot stand for a number or text")
        return table


def beside_file(name: str, info: ValidationInfo) -> Path:
    """Resolve a path that a file names against that file's folder (validation context `folder`)."""
    folder = (info.context or {}).get("folder", ".")
    return (Path(folder) / Path(name.replace("\\", "/")).expanduser()).resolve()


def refuse_repeats(key: str, values: list[str]) -> None:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"two entries have the {key} {value!r}")
