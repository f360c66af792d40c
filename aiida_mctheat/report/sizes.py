"""The κ of films and wires as rows and as a table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from aiida_mctheat.core.analysis.confinement import Confinement, Vector
from aiida_mctheat.core.transport.result import Conductivity

Numbers = Sequence[float] | None
GEOMETRIES = {"in_plane": "film, in the plane", "cross_plane": "film, across", "wire": "wire"}
APPROXIMATION = (
    "Each mode has the bulk crystal's velocity and one lifetime. The walls' effect on collective flow and on the\n"
    "phonons themselves is left out. Across a film, κ includes the ballistic resistance of two ideal contacts."
)


def _nearest_to_x(normal: Vector) -> np.ndarray:
    """The direction in a plane that is nearest to x, or else y."""
    unit = np.asarray(normal, float) / (np.linalg.norm(normal) or 1)
    inside = np.eye(3) - np.outer(unit, unit)
    return inside[0] if inside[0, 0] > 1e-6 else inside[1]


def size_rows(
    result: Conductivity, film: Numbers, wire: Numbers, specularity: Numbers, direction: Vector | None, normal: Vector
) -> Iterator[dict[str, Any]]:
    """One for each geometry, specularity and size in nm, with κ and that of the bulk along the flow in W/m/K."""
    sample, cases = Confinement.of(result), list[tuple[Any, ...]]()
    for share in specularity or [0.0]:
        if film:
            flow = _nearest_to_x(normal) if direction is None else direction
            cases.append(("in_plane", share, flow, film, sample.in_plane(film, flow, normal, share)))
        if wire:
            flow = np.eye(3)[0] if direction is None else direction
            cases.append(("wire", share, flow, wire, sample.wire(wire, flow, share)))
    if film:
        cases.append(("cross_plane", None, normal, film, sample.cross_plane(film, normal)))
    for geometry, share, flow, sizes, kappas in sorted(cases, key=lambda case: list(GEOMETRIES).index(case[0])):
        unit = np.asarray(flow) / np.linalg.norm(flow)
        about = {"geometry": geometry, "direction": _words(unit)}
        about["normal"] = "" if geometry == "wire" else _words(normal)
        for size, kappa in zip(sizes, kappas.tolist(), strict=True):
            bulk = float(unit @ result.kappa @ unit)
            yield {**about, "specularity": share, "size_nm": size, "kappa": kappa, "kappa_bulk": bulk}


def _words(vector: Vector) -> str:
    return f"({' '.join(f'{value:.3g}' for value in (np.asarray(vector) / np.abs(vector).max()).round(6) + 0.0)})"


def size_table(rows: list[dict[str, Any]]) -> str:
    """Some `size_rows`, each with the conditions of its result."""
    headers = {"crystal": "crystal", "temperature_K": "T (K)", "pressure_GPa": "P (GPa)", "direction": "heat along"}
    shown = [key for key in headers if key != "pressure_GPa" or any(row.get(key) for row in rows)]
    lines = []
    for row in rows:
        sample = GEOMETRIES[row["geometry"]], row["specularity"], row["size_nm"]
        lines.append([*map(row.get, shown), *sample, row["kappa"], row["kappa"] / (row["kappa_bulk"] or np.inf)])
    names = [*map(headers.get, shown), "sample", "specularity", "size (nm)", "lattice κ (W/m/K)", "of the bulk"]
    formats = ["g"] * (len(names) - 2) + [".4g", ".1%"]
    return f"{tabulate(lines, names, floatfmt=formats, missingval='-')}\n\n{APPROXIMATION}"
