"""Read a TOML file into a model, or say which key is wrong and why."""

import difflib
import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from stack.config.schema import beside_file
from stack.config.text import read_text
from stack.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
Override = str | tuple[str, Any]  # `table.key=value`, or that key and its value

FORMAT_VERSION = 1
_MOST_ERRORS = 8
_MOST_DOTS = 500  # in one key: tomllib's time grows with their square
_QUOTED_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")


def locate(name: str | Path, bundled: Path, what: str) -> Path:
    """A bundled name, or the path of a user's file."""
    choices = bundled_names(bundled)
    if str(name).lower() in choices:
        return bundled / f"{str(name).lower()}.toml"
    if Path(name).exists():
        return Path(name)
    raise InputError(
        f"{name}: no such file, and no bundled {what} of that name{suggestion(str(name), choices)} "
        f"Bundled: {', '.join(choices)}"
    )


def bundled_or_beside(bundled: Path, *keywords: str) -> Callable[[str, ValidationInfo], str]:
    """A validator for a key that names a bundled file, or a file beside the one being read."""

    def resolve(name: str, info: ValidationInfo) -> str:
        choices = [*bundled_names(bundled), *keywords]
        if name.lower() in choices:
            return name.lower()
        if not (path := beside_file(name, info)).is_file():
            raise ValueError(f"{name!r} is neither a file nor bundled{suggestion(name, choices)}")
        return str(path)

    return resolve


def bundled_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def suggestion(word: str, choices: Sequence[str]) -> str:
    """The end of a sentence: the nearest choice as a question, or a full stop."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[nearest[0]]!r}?" if nearest else "."


def load(model: type[Model], path: Path, overrides: Sequence[Override] = (), **defaults: Any) -> Model:
    """Validate a file after applying `overrides`."""
    document = _parse(read_text(path), str(path))
    version = document.get("version")
    if type(version) is not int:
        cause = "missing" if version is None else f"{version!r} is not a whole number"
        raise InputError(f"{path}: version: {cause}; put `version = {FORMAT_VERSION}` on the first line")
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: version: {version!r} is unknown; this release reads {FORMAT_VERSION}")
    return validate(model, defaults | document, path, overrides)


def validate(
    model: type[Model], document: dict[str, Any], path: Path, overrides: Sequence[Override] = ()
) -> Model:
    for override in overrides:
        _override(document, override)
    try:
        return model.model_validate(document, context={"folder": path.parent})
    except ValidationError as error:
        schema = model.model_json_schema()
        # A list whose only entry is wrong would also be reported as too short.
        found = [e for e in error.errors() if e["type"] != "too_short" or error.error_count() == 1]
        lines = [f"{path}: {_explain(e, document, schema)}" for e in found or error.errors()]
        raise InputError("\n".join(lines[:_MOST_ERRORS])) from None


def _parse(text: str, source: str) -> dict[str, Any]:
    if any(part.count(".") > _MOST_DOTS for part in re.split("[,=\n]", _QUOTED_OR_COMMENT.sub("", text))):
        raise InputError(f"{source}: a key is nested too deeply")
    try:
        return tidied(tomllib.loads(text), source)
    except tomllib.TOMLDecodeError as error:
        hint = "; decimals take a point, text takes straight quotes, and true and false are lower case"
        if "\xa0" in text:
            hint = f"; it holds no-break spaces, which must be plain ones outside quotes{hint}"
        raise InputError(f"{source}: not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source}: nested too deeply, or holds an oversized number") from None


# Keys whose values come from a fixed list, so that their letter case carries no meaning.
_CHOICE_KEYS = {"kind", "system", "up_axis", "weight", "backend", "action", "phase", "physics", "returns"}


def tidied(value: Any, source: str, key: str = "") -> Any:
    """With keys, and choices among fixed words, in lower case."""
    if isinstance(value, list):
        return [tidied(item, source, key) for item in value]
    if isinstance(value, str) and key in _CHOICE_KEYS:
        return value.strip().lower()
    if not isinstance(value, dict):
        return value
    table = {}
    for name, item in value.items():
        if name.lower() in table:
            raise InputError(f"{source}: {name}: given twice, in different letter case")
        users_own = (key, name.lower()) == ("control", "params")
        table[name.lower()] = item if users_own else tidied(item, source, name.lower())
    return table


def _key_and_value(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override}: write it as key=value, such as control.position_gain=1.5")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text


def _override(document: dict[str, Any], override: Override) -> None:
    key, value = _key_and_value(override) if isinstance(override, str) else override
    steps = key.strip().split(".")
    ours = 2 if key.strip().lower().startswith("control.params.") else len(steps)
    *tables, last = [step.lower() for step in steps[:ours]] + steps[ours:]
    for name in tables:
        if document.get(name) is None:
            document[name] = {}
        document = document[name]
        if not isinstance(document, dict):
            raise InputError(f"--set {key}: {name} is not a table")
    document[last] = value


def _explain(error: ErrorDetails, document: Any, schema: dict[str, Any]) -> str:
    where = _key_path(error["loc"], document)
    if error["type"] == "extra_forbidden":
        key = str(error["loc"][-1])
        return f"{where}: unknown key{suggestion(key, _siblings(error['loc'], schema))}"
    if error["type"] == "missing":
        return f"{where}: missing"
    cause = (
        error["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("Tuple", "list")
    )
    if error["type"] != "value_error" and not isinstance(error["input"], dict | list):
        cause += f" (it is {error['input']!r:.60})"
    return f"{where}: {cause}" if where else cause


def _key_path(location: Sequence[int | str], document: Any) -> str:
    """`drones[2].start`, counting from 1, without the union tags that pydantic inserts."""
    path = ""
    for depth, step in enumerate(location):
        if isinstance(step, int):
            path += f"[{step + 1}]"
            document = document[step] if isinstance(document, list) and step < len(document) else None
        elif isinstance(document, dict) and step != document.get("kind"):
            named = step in document or depth == len(location) - 1
            path, document = (f"{path}.{step}", document.get(step)) if named else (path, document)
    return path.lstrip(".")


def _siblings(location: Sequence[int | str], schema: dict[str, Any]) -> list[str]:
    """The keys that may stand in the table that holds `location`."""
    nodes = [schema]
    for step in location[:-1]:
        tables = _alternatives(nodes, schema)
        if isinstance(step, int):
            nodes = [table["items"] for table in tables if "items" in table]
        else:
            nodes = [t["properties"][step] for t in tables if step in t.get("properties", {})] or tables
    return [key for table in _alternatives(nodes, schema) for key in table.get("properties", {})]


def _alternatives(nodes: list[dict[str, Any]], schema: dict[str, Any]) -> list[dict[str, Any]]:
    found = []
    for node in nodes:
        if "$ref" in node:
            found += _alternatives([schema["$defs"][node["$ref"].rsplit("/", 1)[1]]], schema)
        else:
            found += _alternatives(node.get("anyOf", []) + node.get("oneOf", []), schema) or [node]
    return found
