"""Time the κ and the fit of large cells, on two threads. It times internals on purpose, and they may change.

`docs/topics/performance.md` has the results.
"""

import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import inner
import numpy as np
from measure import mctheat
from run import Table, cube
from tabulate import tabulate
from threadpoolctl import threadpool_limits

from aiida_mctheat import api
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.kernels.forces import make_space, replace_by_gradient
from aiida_mctheat.core.kernels.lanes import aligned_zeros
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.core.scattering.sampled.partners import Strata
from aiida_mctheat.core.scattering.sampled.sum import Collisions, SampledSum
from aiida_mctheat.core.scattering.system import System
from aiida_mctheat.core.scattering.time_domain.draws import Draws
from aiida_mctheat.core.scattering.time_domain.plan import Plan
from aiida_mctheat.core.transport.setup import Setup
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.lammps.potential_files import find_file
from aiida_mctheat.forces.source import parse_source
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.sampling.stochastic import Stochastic

THREADS, KELVIN = 2, 600
STILLINGER_WEBER = {"pair_style": "sw", "pair_coeff": ["* * Si.sw Si"], "elements": ["Si"]}


def _system(source: Path, divisions: int) -> System:
    setup = Setup.of(api.read_force_constants(source), api.KappaOptions(mesh=(divisions,) * 3))
    return setup.on(setup.options, Workers.available(1, None, None))


@dataclass
class Benchmark:
    """Each public method is a section, and returns its table."""

    reference: Path
    work: Path
    perovskite: Path
    low_symmetry: Path

    @property
    def _clathrate(self) -> Path:
        return self.reference / "si46" / "force_constants.h5"

    def _kappa(self, source: Path, *words: Any, forecast: bool = False) -> dict[str, Any]:
        command = ["kappa", source, "--temperature", KELVIN, "--no-checkpoint", *words]
        cost, result = mctheat(command, self.work, THREADS)
        row = {"κ": result["kappa_mean"], "sampling error": result["error_budget"]["sampling"]}
        row |= {"total error": result["total_error"], "mesh": result["mesh"], **result["engines"]}
        row |= {"wall (s)": cost.wall, "GB": cost.memory}
        if forecast:
            expected = mctheat([*command, "--dry-run"], self.work, THREADS)[1]
            row |= {"forecast (s)": expected["seconds"], "forecast (GB)": expected["memory"] / 1e9}
        return row

    def plain(self) -> Table:
        return [self._kappa(self._clathrate, *cube("--mesh", 9), "--tolerance", 0.02, forecast=True)]

    def limits(self) -> Table:
        return [self._kappa(source) for source in (self.perovskite, self._clathrate)]

    def engines(self) -> Table:
        """The default is held to the error that the sampled engine has reached."""
        words = self.perovskite, "--mesh", 5, 3, 5
        sampled = self._kappa(*words, "--engine", "sampled", "--tolerance", 0.02)
        motion = self._kappa(*words, "--tolerance", sampled["sampling error"])
        return [sampled, motion | {"ratio": sampled["wall (s)"] / motion["wall (s)"]}]

    @threadpool_limits.wrap(limits=1)
    def quartets(self) -> Table:
        """The sampled engine's first pass for the clathrate on 9³, from a few quartets of three branches."""
        system = _system(self._clathrate, 9)
        whole, iq = SampledSum.of(Collisions(system, 4)), system.shape[0] - 1
        part = Collisions(system, 4, acoustic=True)  # a quartet's cost is in proportion to the first leg's branches
        points = next(part.partners.draw(iq, Strata(1, 16), np.arange(1), np.random.default_rng(0))).points
        seconds = inner.best_time(partial(part.integrand([Statistics(KELVIN, False)]).at(iq), points))
        least = seconds * whole.least_operations / (len(points) * part.allocation.cost) / THREADS
        return [{"quartets": whole.least_operations / whole.collisions.allocation.cost, "wall (s)": least}]

    def atoms(self) -> Table:
        """Superlattices of silicon without symmetry, in a supercell of 3600 atoms."""
        silicon, table = api.read_force_constants(self.reference / "si-sw"), []
        for copies in (5, 10, 25, 50):
            api.write_force_constants(path := self.work / "superlattice.h5", inner.superlattice(silicon, copies))
            words = "--mesh", 50 // copies, 6, 6, "--engine", "time-domain", "--tolerance", 0.02
            table.append({"atoms": 2 * copies, **self._kappa(path, *words)})
        power = np.polyfit(*np.log([[row[key] for row in table] for key in ("atoms", "wall (s)")]), 1)[0]
        return [*table, {"power": power}]

    def _fit(self, structure: Path, matrix: list[int], frames: int, cutoffs: str) -> dict[str, Any]:
        shutil.copy(find_file("Si.sw", Path()), self.work)
        source, path = (
            parse_source({"method": "lammps", "potential": STILLINGER_WEBER}),
            self.work / f"{structure.stem}.h5",
        )
        if not path.exists():
            sampler, forces = (
                Stochastic(supercell=matrix, frames=frames),
                Labeller(source, self.work, self.work, ["Si"]),
            )
            api.write_samples(path, sampler.sample(standard_crystal(api.read_structure(structure)), KELVIN, forces)[0])
        words = "fit", path, "--cutoffs", cutoffs, "--method", "orthogonal", "--output", "fit.h5"
        cost, result = mctheat(words, self.work, THREADS)
        row = {name: result[name] for name in ("frames", "unknowns", "unexplained")}
        return row | {"wall (s)": cost.wall, "GB": cost.memory}

    def fits(self) -> Table:
        return [
            self._fit(Path(__file__).parents[1] / "structures" / "Si46.vasp", [2, 2, 2], 80, "9.4,4.85,4.41"),
            self._fit(self.low_symmetry, [1, 1, 3], 300, "4.3,4.3,3.09"),
        ]

    @threadpool_limits.wrap(limits=1)
    def kernel(self) -> Table:
        """The force alone, on one thread. Its operations include the zeros within its blocks of three."""
        matrix, state = np.ones((2000, 2000), np.float32), Statistics(KELVIN, False)
        sgemm, table = 2 * len(matrix) ** 3 / inner.best_time(partial(np.matmul, matrix, matrix)), []
        for source in (self._clathrate, self.perovskite, self.reference / "li3clo"):
            system = _system(source, 5)
            for order in (3, 4):
                motion = Draws(Plan(system, order), state).motion
                polynomial, rows = motion.polynomial, len(system.mesh) * system.shape[1]
                arrays = aligned_zeros((rows, 528), np.float32), 512, make_space(polynomial, rows, np.float32)
                tables = motion.matrix(state), polynomial.factors, motion.sites
                rate = polynomial.operations * len(system.mesh) * 512
                rate /= inner.best_time(partial(replace_by_gradient, *tables, *arrays))
                table.append({"case": source.name, "order": order, "GFlop/s": rate / 1e9, "of sgemm": rate / sgemm})
        return table


SECTIONS = [name for name, value in vars(Benchmark).items() if callable(value) and not name.startswith("_")]


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--reference", type=Path, required=True, help="The folder of cases, from prepare.py.")
@click.option("--work", type=Path, required=True, help="A scratch folder.")
@click.option("--perovskite", type=Path, required=True, help="The force constants from examples/perovskite.sh.")
@click.option("--low-symmetry", type=Path, required=True, help="The field case Si200.vasp.")
def main(sections: tuple[str, ...], **paths: Path) -> None:
    """Run the SECTIONS, by default all, and print their tables."""
    benchmark = Benchmark(**{name: path.resolve() for name, path in paths.items()})
    benchmark.work.mkdir(parents=True, exist_ok=True)
    for section in sections or SECTIONS:
        table = getattr(benchmark, section)()
        click.echo(f"\n{section}\n\n{tabulate(table, headers='keys', tablefmt='github', floatfmt='.4g')}")


if __name__ == "__main__":
    main()
