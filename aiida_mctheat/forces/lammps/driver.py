"""Run a LAMMPS script on the wheel, with `fix external` for forces that are no pair style of it: an MTP, or any."""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from aiida_mctheat.core import Array, MctheatError
from aiida_mctheat.forces.lammps.library import execute, open_lammps
from aiida_mctheat.forces.lammps.pair_lines import PairLine

if TYPE_CHECKING:
    from lammps import lammps as Lammps

FIX = "mctheat_mtp"
NO_PAIRS = "zero 1.0"
Engine = Callable[[Atoms], Mapping[str, Any]]  # Gives the results of an ASE calculator.


def _commands(path: Path) -> Iterator[str]:
    for line in path.read_text().replace("&\n", " ").splitlines():
        if line.split()[:1] == ["include"]:
            yield from _commands(Path(shlex.split(line)[1]))
        else:
            yield line


def _attach_mtp(lammps: "Lammps", line: PairLine) -> None:
    from aiida_mctheat.forces.lammps.mtp import trained_engine

    if lammps.extract_setting("world_size") > 1:
        raise MctheatError("without a pair style, a Moment Tensor Potential runs on one MPI rank only")
    if lammps.extract_global("units") != "metal":
        raise MctheatError("a Moment Tensor Potential works in 'metal' units only")
    types = lammps.extract_global("ntypes")
    species = line.mtp_species or range(types)
    if not line.mtp_file or not line.is_for_all or len(species) != types or "NULL" in line.arguments:
        raise MctheatError(
            f"an MTP needs 'pair_style mtp FILE' with 'pair_coeff * *', or 'pair_style mtp' with 'pair_coeff * * FILE' "
            f"and a species for each of the {types} atom types"
        )
    lammps.commands_list([f"pair_style {NO_PAIRS}", "pair_coeff * *"])
    _attach(lammps, trained_engine(Path(line.mtp_file), species).calculate, np.array(species) + 1)


def _attach(lammps: "Lammps", engine: Engine, numbers: Array) -> None:
    """Add the forces of an engine, which knows the atom types by their `numbers` (types,)."""

    def callback(_: object, step: int, count: int, tags: Array, positions: Array, forces: Array) -> None:
        low, high, xy, yz, xz, _, _ = lammps.extract_box()
        cell = np.diag(np.subtract(high, low)) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
        order = np.argsort(tags)  # LAMMPS sorts its atoms now and then
        types = lammps.numpy.extract_atom("type")[:count][order]
        atoms = Atoms(numbers[types - 1], positions[order], cell=cell, pbc=True)
        try:
            results = engine(atoms)
        except Exception:  # it cannot pass through LAMMPS, which would go on with stale forces
            results = {"forces": np.nan, "energy": np.nan, "stress": np.full(6, np.nan)}
        forces[order] = results["forces"]
        lammps.fix_external_set_energy_global(FIX, results["energy"])
        energies = np.empty(count)
        energies[order] = results.get("energies", 0.0)
        lammps.fix_external_set_energy_peratom(FIX, energies.tolist())
        virial = -atoms.get_volume() * results["stress"]
        lammps.fix_external_set_virial_global(FIX, virial[[0, 1, 2, 5, 4, 3]].tolist())

    lammps.command(f"fix {FIX} all external pf/callback 1 1")
    lammps.command(f"fix_modify {FIX} energy yes virial yes")
    lammps.set_fix_external_callback(FIX, callback)


def run_with(engine: Engine, numbers: Sequence[int], path: Path) -> None:
    """Run a script whose pair style is `NO_PAIRS`, in this process and with an engine's forces. Raises our errors."""
    failures: list[BaseException] = []
    with open_lammps("-screen", "none") as lammps:

        def guarded(atoms: Atoms) -> Mapping[str, Any]:
            try:
                if not failures:
                    return engine(atoms)
            except BaseException as error:  # a signal too must wait until LAMMPS has returned
                failures.append(error)
            lammps.force_timeout()
            return {"forces": 0.0, "energy": 0.0, "stress": np.zeros(6)}

        try:
            for line in _commands(path):
                execute(lammps, line)
                if failures:
                    break
                if line.startswith("pair_coeff"):
                    _attach(lammps, guarded, np.array(numbers))
        finally:
            if failures:
                raise failures[0]


def run_script(path: Path | str) -> bool:
    """Run a script of plain commands and includes, with LAMMPS' usual output. Returns whether it succeeded."""
    with open_lammps() as lammps:
        try:
            missing_style = ""
            for line in _commands(Path(path)):
                command, rest = [*line.split(maxsplit=1), "", ""][:2]
                style = "".join(rest.split()[:1])
                if command == "pair_style" and style in ("mtp", "mlip") and not lammps.has_style("pair", style):
                    missing_style = rest  # its file may come with the coefficients
                elif command == "pair_coeff" and missing_style:
                    _attach_mtp(lammps, PairLine.all_of(missing_style, [rest])[0])
                    missing_style = ""
                elif missing_style and command in ("run", "minimize"):
                    raise MctheatError(f"pair_style {missing_style} has no pair_coeff line")
                else:
                    lammps.command(line)
        except (MctheatError, OSError) as error:
            print(f"ERROR: {error}", flush=True)
            return False
        except Exception:  # LAMMPS has printed it
            return False
    return True
