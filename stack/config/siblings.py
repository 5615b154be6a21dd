"""Imports the files beside a plug-in."""

import builtins
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec, resolve_name
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from stack.config.text import read_text

_LOADS = count()


class Siblings:
    """Lets a plug-in import what lies beside it, as modules of its own that the rest of the process never sees."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._package = package = ModuleType(f"mcbf_siblings_{next(_LOADS)}")
        package.__path__ = [str(file.parent)]
        self._modules: dict[str, ModuleType] = {}
        self.builtins = vars(builtins) | {"__import__": self._import}

    def _import(
        self, name: str, scope: Any = None, local: Any = None, members: Any = (), level: int = 0
    ) -> Any:
        top = name.partition(".")[0]
        if level:
            name = resolve_name("." * level + name, scope.get("__package__") or self._package.__name__)
            name, top = name.partition(".")[2], name.split(".")[1] if "." in name else ""
        elif not self._is_beside(top):
            return builtins.__import__(name, scope, local, members)
        module = self._load(name)
        for member in members or ():
            if hasattr(module, "__path__") and member != "*" and not hasattr(module, member):
                self._load(f"{name}.{member}".lstrip("."))
        return module if members else self._modules[top]

    def _is_beside(self, name: str) -> bool:
        """A folder of data, such as logs/, does not hide an installed package."""
        folder, file = self._file.parent / name, self._file.parent / f"{name}.py"
        if (file != self._file and file.is_file()) or (folder / "__init__.py").is_file():
            return Path(getattr(sys.modules.get(name), "__file__", None) or "").parent != folder
        return folder.is_dir() and name not in sys.modules and find_spec(name) is None

    def _load(self, name: str) -> ModuleType:
        if not name or name in self._modules:
            return self._modules.get(name, self._package)
        within, _, own = name.rpartition(".")
        parent = self._load(within)
        spec = PathFinder.find_spec(own, getattr(parent, "__path__", []))
        if spec is None:
            raise ModuleNotFoundError(f"No module named {name!r}")
        module = self._modules[name] = module_from_spec(spec)
        # Dataclasses and pickle look a module up by its name.
        module.__name__ = f"{self._package.__name__}.{name}"
        module.__package__ = module.__name__ if hasattr(module, "__path__") else parent.__name__
        module.__spec__, sys.modules[module.__name__] = None, module
        vars(module)["__builtins__"] = self.builtins
        if spec.origin and spec.origin.endswith(".py"):
            exec(compile(read_text(Path(spec.origin)), spec.origin, "exec"), vars(module))
        setattr(parent, own, module)
        return module
