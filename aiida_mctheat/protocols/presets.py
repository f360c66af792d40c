"""The protocols of `presets.yaml`, by name."""

from pathlib import Path
from typing import Any

import yaml

_TEXT = Path(__file__).with_suffix(".yaml").read_bytes()
PROTOCOLS: dict[str, dict[str, Any]] = yaml.load(_TEXT, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
DEFAULT_PROTOCOL = "balanced"
