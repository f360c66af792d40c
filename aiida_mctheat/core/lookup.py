"""Import what a registry or a user names only when it is needed, which keeps start-up short."""

import importlib
from typing import Any

from aiida_mctheat.core import SettingsError


def _resolve(path: str) -> Any:
    parent, _, name = path.rpartition(".")
    try:
        owner = importlib.import_module(parent)
    except ModuleNotFoundError as error:
        if error.name != parent or "." not in parent:  # a package is missing, or something that it imports
            raise
        owner = _resolve(parent)
    return getattr(owner, name)


def import_object(path: str) -> Any:
    """The object at `package.module.name` or `package.module:name`, where the name may be `Class.method`."""
    try:
        return _resolve(path.replace(":", "."))
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingsError(f"{path!r} cannot be imported: {error}") from None
