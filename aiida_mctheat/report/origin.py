"""The origin of some force constants in words. `core.ifc.origin` lists its keys."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aiida_mctheat.core.ifc import ForceConstants
from aiida_mctheat.core.ifc.origin import Origin

SAMPLERS = {
    "md": "molecular dynamics",
    "canonical": "canonical sampling",
    "stochastic": "Gaussian sampling",
    "displacements": "small displacements",
}


def ranges_of(constants: ForceConstants) -> dict[str, Any]:
    """What force constants with no summary show of themselves."""
    ranges = {}
    for order, term in constants.terms.items():
        offsets = term.clusters.offsets(constants.crystal)
        pairs = (offsets[:, first] - offsets[:, second] for first, second in itertools.combinations(range(order), 2))
        ranges[str(order)] = round(max(float(np.linalg.norm(pair, axis=1).max(initial=0)) for pair in pairs), 3)
    return {"ranges": ranges}


def dispersion_text(source: Mapping[str, Any]) -> str:
    """What has been added to a model or a calculator, from its settings."""
    functional = source.get("dispersion")
    return f"with D3(BJ) dispersion as for {functional.upper()}" if functional else "with no dispersion added"


def source_text(source: Mapping[str, Any]) -> str:
    """A source of forces in words, from its settings."""
    if source.get("dispersion"):
        return f"{source_text({**source, 'dispersion': None})} {dispersion_text(source)}"
    match source.get("method"):
        case "lammps":
            potential = source["potential"]
            return f"the LAMMPS potential {potential['pair_style']} ({'; '.join(potential['pair_coeff'])})"
        case "model":
            return f"the machine-learned model {source['model'].removeprefix('model-')}"
        case "abinit":
            files = ", ".join(sorted(source["pseudopotentials"].values()))
            return f"density-functional theory in Abinit ({files}; cutoff {source['ecut']:g} Ha)"
        case "ase":
            return f"the ASE calculator {source['calculator']}"
        case "process" if source["adapter"].endswith("EspressoAdapter"):
            return "density-functional theory in Quantum ESPRESSO"
        case "process":
            return f"the AiiDA process of {source['adapter']}"
    return "given labels"


def forces_text(origin: Origin) -> str | None:
    """Where the forces came from, if that is known."""
    if family := origin.get("family"):
        name = "a potential of proper orthogonal descriptors" if family == "POD" else "a moment tensor potential"
        reference = origin.get("trained_on")
        return f"{name} ({family})" + (f", trained on {source_text(reference)}" if reference else "")
    return source_text(origin["forces"]) if "forces" in origin else None


def sampler_text(origin: Origin) -> str | None:
    """How the frames were made, if that is known."""
    nuclei = {True: " of classical nuclei", False: " of quantum nuclei", None: ""}[origin.get("classical")]
    match origin.get("sampler"):
        case "md":
            beads = f" of {origin['beads']} beads" if origin.get("beads", 1) > 1 else ""
            name = f"path-integral dynamics{beads}" if beads or origin.get("path_integrals") else ""
            steps = f", with a time step of {origin['timestep']:g} fs" if "timestep" in origin else ""
            apart = f" and {origin['interval']:g} ps between frames" if "interval" in origin else ""
            return f"{name or 'classical molecular dynamics'}{steps}{apart}"
        case "canonical":
            how = ", in the approximation of Feynman and Kleinert" * (origin.get("classical") is False)
            return f"Langevin sampling{nuclei} with the force constants as the mass{how}"
        case "stochastic":
            return f"self-consistent Gaussian sampling{nuclei}"
        case "displacements":
            return f"random displacements{' of {distance:g} Å'.format(**origin) if 'distance' in origin else ''} at 0 K"
    return None


def supercell_text(origin: Origin) -> str | None:
    """Its atoms, and its matrix in terms of the fit's cell."""
    if "sites" not in origin:
        return None
    rows = "; ".join(" ".join(map(str, row)) for row in origin.get("supercell", ()))
    return f"{origin['sites']} atoms" + (f", with the matrix ({rows})" if rows else "")


def cutoffs_text(origins: Sequence[Origin]) -> str | None:
    """The reach of each order, as a range if it differs between some results."""
    reaches: dict[int, set[float]] = {}
    for origin in origins:
        for order, reach in (dict(enumerate(origin.get("cutoffs", ()), start=2)) or origin.get("ranges", {})).items():
            reaches.setdefault(int(order), set()).add(math.inf if order in origin.get("whole_supercell", ()) else reach)
    parts = []
    for order, values in sorted(reaches.items()):
        ends = ("the whole supercell" if each == math.inf else f"{each:.2f} Å" for each in (min(values), max(values)))
        parts.append(f"{' to '.join(dict.fromkeys(ends))} at order {order}")
    return listed(parts) if parts else None


def listed(items: Sequence[str]) -> str:
    """Some distinct words with commas, and a last `and`."""
    *first, last = dict.fromkeys(items)
    return f"{', '.join(first)} and {last}" if first else last
