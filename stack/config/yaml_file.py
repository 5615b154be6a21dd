"""Read someone else's YAML file as dicts, lists and text, within fixed limits.

Scalars stay text, because YAML readers disagree on `1e-3`, `010` and `no`.
"""

import unicodedata
from pathlib import Path
from typing import Any

import yaml

from stack.config.text import read_text
from stack.errors import InputError

MAX_CHARACTERS, MAX_VALUES, MAX_DEPTH = 200_000, 50_000, 24

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2212\u201c\u201d\u2018\u2019", "  -\"\"''", "\u200b")


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path), path)


def parse_yaml(text: str, path: Path) -> Any:
    """`path` is the file that holds `text`, for the errors."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}: larger than the limit of {MAX_CHARACTERS // 1000} kB")
    text = text.translate(_TYPOGRAPHY)
    try:
        _refuse_deep_nesting(text, path)
        documents = [node for node in yaml.compose_all(text, _LOADER) if node.value]
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if "\t" in text else ""
        hint += "; remove the ``` lines" if "```" in text else ""
        raise InputError(f"{path}: {line}not valid YAML: {error.problem}{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}: not valid YAML: it holds a control character") from None
    if len(documents) != 1:
        raise InputError(f"{path}: {'holds several YAML documents' if documents else 'is empty'}")
    return _Expander(path).expand(documents[0], 0)


def _refuse_deep_nesting(text: str, path: Path) -> None:
    """Before composing, which recurses."""
    depth = 0
    for event in yaml.parse(text, _LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nested more than {MAX_DEPTH} levels deep")


class _Expander:
    """Follows aliases and merge keys, counting what they expand to."""

    def __init__(self, path: Path) -> None:
        self._path, self._values, self._characters = path, 0, 0

    def expand(self, node: yaml.Node, depth: int) -> Any:
        self._values += 1
        self._characters += len(node.value)
        if self._values > MAX_VALUES or self._characters > 5 * MAX_CHARACTERS or depth > MAX_DEPTH:
            raise InputError(f"{self._path}: holds too many values, or aliases that expand to too many")
        if isinstance(node, yaml.SequenceNode):
            return [self.expand(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        return node.value.strip()

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = self.expand(key_node, depth + 1)
            where = f"{self._path}: line {key_node.start_mark.line + 1}"
            if not isinstance(key, str):
                raise InputError(f"{where}: a key must be text")
            if key in own:
                raise InputError(f"{where}: {key!r:.70} is given twice")
            own[key] = self.expand(value_node, depth + 1)
        bases = own.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise InputError(f"{self._path}: line {node.start_mark.line + 1}: << must name a mapping")
            overridden = set(map(plain, own))
            own |= {key: value for key, value in base.items() if plain(key) not in overridden}
        return own


class Section:
    """A mapping whose keys match in any letter case, with or without underscores. `where` opens errors."""

    def __init__(self, value: Any, where: str) -> None:
        self.where = where
        if value in ("", "~", "null"):
            value = {}
        if not isinstance(value, dict):
            raise InputError(f"{where.rstrip('.: ')}: must be a mapping of `key: value` lines")
        self.entries: dict[str, Any] = value

    def get(self, key: str, default: Any = "") -> Any:
        found = [value for name, value in self.entries.items() if plain(name) == plain(key)]
        if len(found) > 1:
            raise self.error(key, "given twice, in different spellings")
        return found[0] if found else default

    def has(self, key: str) -> bool:
        return self.get(key, None) is not None

    def section(self, key: str) -> "Section":
        return Section(self.get(key), f"{self.where}{key}.")

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key) or default
        if not isinstance(value, str):
            raise self.error(key, "missing" if value is None else "must be a single value")
        return value

    def flag(self, key: str, default: bool) -> bool:
        word = self.text(key, None if self.has(key) else str(default)).lower()
        if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
            raise self.error(key, f"must be true or false (it is {word!r:.40})")
        return word in ("true", "yes", "on", "1")

    def number(self, key: str, low: float, high: float, text: Any = None) -> float:
        text = self.text(key) if text is None else text
        try:
            value = float(text.replace(",", "."))
        except (ValueError, AttributeError):
            value = float("nan")
        if not low <= value <= high:
            raise self.error(key, f"must be a number from {low:g} to {high:g} (it is {text!r:.40})")
        return value

    def integer(self, key: str, low: int, high: int) -> int:
        text = self.text(key).lower()
        if len(text) > 2 and text[0] == "0" and text.isdigit():
            raise self.error(key, f"{text:.40} could be octal or decimal; remove the leading zero")
        if text.startswith("0x") and 2 < len(text) < 10 and not text[2:].strip("0123456789abcdef"):
            text = str(int(text, 16))
        value = self.number(key, low, high, text)
        if not value.is_integer():
            raise self.error(key, f"must be a whole number (it is {text!r:.40})")
        return int(value)

    def point(self, key: str) -> list[float] | None:
        values = self.get(key)
        if not values:
            return None
        if isinstance(values, list) and any(isinstance(value, str) and ";" in value for value in values):
            raise self.error(key, "separate the numbers with commas, and give decimals a point")
        if not isinstance(values, list) or len(values) != 3:
            raise self.error(key, "must be three numbers, such as [0.5, -1.0, 0.0]; decimals take a point")
        return [self.number(key, -99, 99, value) for value in values]

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.where}{key}: {cause}")


def plain(key: str) -> str:
    """Full-width letters, as an East Asian keyboard types them, count as plain ones."""
    return unicodedata.normalize("NFKC", key).lower().replace("_", "").replace("-", "").replace(" ", "")
