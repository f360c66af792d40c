"""The published models whose licences restrict their use. They are known by their names alone."""

import re

from aiida_mctheat.forces.dependencies import strings
from aiida_mctheat.forces.source import ForceSource

ACADEMIC = "the Academic Software License, which allows no commercial use"
FAIR = "the FAIR Chemistry License, whose policy of acceptable use rules some fields out"
RESTRICTED = {
    "MACE-OMAT-0": (r"mace.*omat-?0", ACADEMIC),
    "MACE-MATPES": (r"mace.*matpes-?(pbe|r2scan)-?(0|omat)", ACADEMIC),
    "MACE-MH": (r"mace(.*[^a-z])?mh-?[01]", ACADEMIC),
    "MACE-OFF": (r"mace-?off", ACADEMIC),
    "MACE-OMOL": (r"mace-?omol", ACADEMIC),
    "GRACE": (r"grace-(fm|fs|\dl)", ACADEMIC),
    "UMA": (r"\buma-[sml]-", FAIR),
}
"""For each, a pattern of its names and files, in lower case and with hyphens for underscores, and its licence."""


def licence_warnings(source: ForceSource) -> list[str]:
    """One for each such model that the settings of a source name."""
    text = " ".join(strings(source.as_dict())).lower().replace("_", "-")
    named = {name: licence for name, (pattern, licence) in RESTRICTED.items() if re.search(pattern, text)}
    advice = "read its terms before you use this result"
    return [f"the model {name} is published under {licence}: {advice}" for name, licence in named.items()]
