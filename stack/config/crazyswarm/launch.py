"""Reads a ROS 1 launch file into the parameters that roslaunch would set. It runs nothing, and reads no environment."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from stack.config.text import read_text
from stack.config.yaml_file import MAX_CHARACTERS, MAX_DEPTH, parse_yaml
from stack.errors import InputError

Parameters = dict[str, Any]

_SERVERS = ("crazyswarm_server", "crazyflie_server")  # the node's type, and what it was at first
_SUBSTITUTION = re.compile(r"\$\(\s*(arg|optenv)\s+([^\s()]+)\s*([^()]*)\)")
_MOST_FILES = 32
_LONGEST_VALUE = 1000  # characters of an argument; each may repeat an earlier one many times


def is_launch_file(path: Path) -> bool:
    return path.suffix.lower() == ".launch" or read_text(path).lstrip().startswith("<")


class Launch:
    """`server` has the private parameters of Crazyswarm's server, and `shared` the global ones.

    A file that it loads or includes is looked for in its own folder. `load` reads such a YAML file, or gives None.
    """

    def __init__(self, path: Path, load: Callable[[Path], Any]) -> None:
        self.shared: Parameters = {}
        self._load, self._files = load, 0
        self._servers: list[str] = []
        self._read(path, {}, 0)
        if len(self._servers) != 1:
            count = "more than one" if self._servers else "no"
            raise InputError(f"{path}: starts {count} crazyswarm_server node; give hover_swarm.launch")
        self.server = self.shared.get(self._servers[0], {})

    def _read(self, path: Path, arguments: dict[str, str], depth: int) -> None:
        text = read_text(path)
        self._count(path)
        self._walk(_parse_xml(text, path), path, text, arguments, [], depth)

    def _count(self, path: Path) -> None:
        self._files += 1
        if self._files > _MOST_FILES:
            raise InputError(f"{path}: the launch file loads or includes more than {_MOST_FILES} files")

    def _walk(
        self,
        parent: ElementTree.Element,
        path: Path,
        text: str,
        arguments: dict[str, str],
        node: list[str],
        depth: int,
    ) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nested more than {MAX_DEPTH} levels deep, or it includes itself")
        for element in parent:
            keys = {key: _substituted(value, arguments).strip() for key, value in element.items()}
            if element.tag == "node" and keys.get("type") not in _SERVERS:
                continue
            if not _is_active(element, keys, path):
                continue
            name = keys.get("name", "")
            if element.tag == "arg" and ("value" in keys or "default" in keys):
                arguments.setdefault(name, keys.get("value", keys.get("default", ""))[:_LONGEST_VALUE])
            elif element.tag == "group":
                self._walk(element, path, text, dict(arguments), node, depth + 1)
            elif element.tag == "node":
                self._servers.append(name)
                self._walk(element, path, text, arguments, [name], depth + 1)
            elif element.tag == "include" and (file := _beside(path, keys.get("file", ""))).is_file():
                passed: dict[str, str] = dict(arguments) if keys.get("pass_all_args") == "true" else {}
                for argument in element.findall("arg"):
                    value = _substituted(argument.get("value", argument.get("default", "")), arguments)
                    passed[argument.get("name", "")] = value[:_LONGEST_VALUE]
                self._read(file, passed, depth + 1)
            elif element.tag == "param" and "value" in keys:
                self._set(node, name, keys["value"], path)
            elif element.tag == "rosparam" and keys.get("command", "load") == "load":
                if "file" in keys:
                    self._count(path)
                    value = self._load(_beside(path, keys["file"]))
                else:
                    value = _inline(element.text or "", keys, path, text, arguments)
                if value is not None:
                    self._set(node, "/".join(filter(None, (keys.get("ns"), keys.get("param")))), value, path)

    def _set(self, node: list[str], name: str, value: Any, path: Path) -> None:
        parts = [part for part in name.lstrip("~").split("/") if part][:MAX_DEPTH]
        for part in reversed(parts if name.startswith("/") else node + parts):
            value = {part: value}
        if not isinstance(value, dict):
            raise InputError(f"{path}: a <rosparam> without `param` must hold `key: value` lines")
        self.shared = merged(self.shared, value)


def merged(earlier: Any, later: Any) -> Any:
    """As on ROS's parameter server: a later value replaces an earlier one, key by key."""
    if not (isinstance(earlier, dict) and isinstance(later, dict)):
        return later
    return earlier | {key: merged(earlier.get(key), value) for key, value in later.items()}


def _parse_xml(text: str, path: Path) -> ElementTree.Element:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}: larger than the limit of {MAX_CHARACTERS // 1000} kB")
    if "<!ENTITY" in text:
        raise InputError(f"{path}: XML entities are not supported; write their values out")
    body = text.lstrip()
    try:
        root = ElementTree.fromstring(body)
    except ElementTree.ParseError as error:
        line = error.position[0] + text[: len(text) - len(body)].count("\n")
        raise InputError(f"{path}: line {line}: not valid XML: {expat.ErrorString(error.code)}") from None
    if root.tag != "launch":
        raise InputError(f"{path}: a launch file starts with <launch>")
    return root


def _substituted(text: str, arguments: dict[str, str]) -> str:
    """What only a running ROS could fill in, such as `$(env NAME)`, is left as it is."""

    def value(match: re.Match[str]) -> str:
        return (arguments.get(match[2], match[0]) if match[1] == "arg" else match[3].strip()) or match[0]

    return _SUBSTITUTION.sub(value, text)


def _is_active(element: ElementTree.Element, keys: dict[str, str], path: Path) -> bool:
    for key, wanted in (("if", True), ("unless", False)):
        word = keys.get(key, str(wanted)).lower()
        if word not in ("true", "1", "false", "0"):
            content = ElementTree.tostring(element, encoding="unicode")
            if re.search("_server|motion_capture|host_name|tracking|[mM]arker|Types", content):
                raise InputError(
                    f"{path}: <{element.tag} {key}={keys[key]!r:.60}> cannot be worked out; write true or false"
                )
            return False
        if (word in ("true", "1")) != wanted:
            return False
    return True


def _beside(path: Path, file: str) -> Path:
    """ROS packages cannot be found without ROS, but Crazyswarm keeps these files in one folder."""
    return path.parent / re.split(r"[/\\)]", file)[-1][:255]


def _inline(block: str, keys: dict[str, str], path: Path, text: str, arguments: dict[str, str]) -> Any:
    if not re.sub("#.*", "", block).strip():
        return None
    above = "\n" * text[: max(text.find(block), 0)].count("\n")  # so that an error gives the file's own line
    if keys.get("subst_value", "").lower() in ("true", "1"):
        block = _substituted(block, arguments)
    return parse_yaml(above + block.rstrip(), path)
