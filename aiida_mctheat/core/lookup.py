"""Import what a registry or a user names only when it is needed, which keeps start-up short."""

import importlib
from typing import Any

from aiida_mctheat.core.errors import SettingsError


def import_object(path: str) -> Any:
    """The object at `package.module.name` or `package.module:name`."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingsError(f"{path!r} cannot be imported: {error}") from None
