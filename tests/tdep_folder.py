"""Write a model's frames and force constants as a folder in TDEP's format."""

import numpy as np

NAMES = {2: "forceconstant", 3: "forceconstant_thirdorder", 4: "forceconstant_fourthorder"}


def rows(values):
    return [" ".join(f"{value:.16E}" for value in row) for row in np.reshape(values, (-1, 3))]


def write_tdep(folder, samples, constants):
    folder.mkdir()
    ideal = samples.supercell.crystal
    constants.crystal.to_atoms().write(folder / "infile.ucposcar", format="vasp", direct=True)
    ideal.to_atoms().write(folder / "infile.ssposcar", format="vasp", direct=True)
    displacements, forces = map(np.concatenate, zip(*samples.chunks(), strict=True))
    files = {
        "meta": [f"{len(ideal)} # atoms", f"{samples.frames} # frames", "1.0", "300 # K"],
        "positions": rows((ideal.positions + displacements @ np.linalg.inv(ideal.cell)) % 1),
        "forces": rows(forces),
    }
    for order, term in constants.terms.items():
        lines = files[NAMES[order]] = [f"{len(constants.crystal)}   atoms in the cell", "3.5   cutoff (A)"]
        first = 1 if order == 2 else 0
        for atom in range(len(constants.crystal)):
            own = np.flatnonzero(term.clusters.atoms[:, 0] == atom)
            lines.append(f"{len(own)}   clusters of atom {atom + 1}")
            for cluster in own:
                lines += [f"{index + 1}   index of atom" for index in term.clusters.atoms[cluster, first:]]
                lines += rows(term.clusters.cells[cluster, first:]) + rows(term.values[cluster])
    for name, lines in files.items():
        (folder / f"infile.{name}").write_text("\n".join(lines) + "\n")
    return folder
