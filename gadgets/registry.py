"""Finds a gadget's class by its name."""

import dataclasses
import importlib
import importlib.util
import pkgutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from gadgets import builtin
from mrdio.errors import InputError
from mrdio.text.settings import suggestion

_ENTRY_POINTS = "spinline.gadgets"


def gadget_names() -> list[str]:
    """Return the names of the built-in gadgets and of those that other packages install."""
    return sorted({*_builtin_names(), *entry_points(group=_ENTRY_POINTS).names})


def find_gadget(name: str, folder: Path) -> type:
    """Return the class for a built-in name, an entry point, or "module:Class".

    A module is looked for in `folder`, beside the chain file, then on Python's path.
    """
    if name in _builtin_names():
        module = importlib.import_module(f"{builtin.__name__}.{name}")
        return getattr(module, name.title().replace("_", ""))
    if ":" not in name and name not in gadget_names():
        raise InputError(f"There is no gadget '{name}'. {suggestion(name, gadget_names())}")
    try:
        if ":" in name:
            module_name, class_name = name.split(":", 1)
            kind = getattr(_import(module_name, folder), class_name)
        else:
            kind = entry_points(group=_ENTRY_POINTS)[name].load()
    except Exception as error:  # A user's module can fail in any way.
        raise InputError(
            f"The gadget '{name}' does not load: {type(error).__name__}: {error}. "
            "Put its module beside the chain file or install it, and check that it imports."
        ) from error
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind) and "__call__" in dir(kind)):
        raise InputError(
            f"'{name}' is not a gadget. Make it a frozen dataclass with a method __call__(stream)."
        )
    return kind


def _builtin_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(builtin.__path__)]


def _import(name: str, folder: Path) -> ModuleType:
    path = (folder / f"{name}.py").resolve()
    # Named by its path, so that it neither hides nor is hidden by another of the same name.
    key = f"spinline_user_gadget:{path}"
    spec = importlib.util.spec_from_file_location(key, path)
    if not (path.is_file() and spec and spec.loader):
        return importlib.import_module(name)
    module = sys.modules[key] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
