"""Time whole routes beside those of an earlier release, and of phono3py. `docs/topics/performance.md` has the results.

It must run in a clone, from whose history it takes the releases. Each row is kept in the scratch folder.
"""

import compileall
import contextlib
import json
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import click
import psutil
from ase.build import bulk
from measure import MCTHEAT, ONE_THREAD, run
from run import Table, cube
from tabulate import tabulate

from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.protocols.choose import choose_settings

HERE = Path(__file__).resolve().parent
RELEASE, FIRST_RELEASE = "9aed3fd", "ec05df9"
GAUSSIAN = "--sampler", "stochastic"
KAPPA_ALONE = "--set", "kappa.spectra=false", "--set", "kappa.insight=false"
BOX = [[-2, 2, 2], [2, -2, 2], [2, 2, -2]]
BY_DISPLACEMENTS = {
    "sample": {"sampler": "displacements", "cell": "fixed", "supercell": BOX},
    "kappa": {"mesh": [19] * 3, "mc3": [19] * 3, "integration": "tetrahedron"},
}
IN_PROCESS = """
import json, sys
from ase.io import read
from aiida_mctheat import api

study = api.run(read(sys.argv[1]), sys.argv[2], 300, "fast", json.load(open(sys.argv[3])), threads=1)
json.dump({"results": study.summaries}, open("result.json", "w"))
"""
PHONO3PY = """
import json, sys
from pathlib import Path
import numpy as np
from ase import Atoms
from ase.io import read
from phono3py import Phono3py
from phonopy.structure.atoms import PhonopyAtoms
from aiida_mctheat.forces.models import ModelSource

atoms, box = read(sys.argv[1]), json.load(open(sys.argv[3]))["sample"]["supercell"]
forces = ModelSource.of(sys.argv[2])[0].updated(model=sys.argv[2]).open(Path(), ["Mg", "O"])
cell = PhonopyAtoms(atoms.get_chemical_symbols(), cell=atoms.cell[:], scaled_positions=atoms.get_scaled_positions())
peer = Phono3py(cell, box, primitive_matrix=np.eye(3))
peer.generate_displacements()
cells = (Atoms(each.symbols, each.positions, cell=each.cell, pbc=True) for each in peer.supercells_with_displacements)
peer.forces = np.array([forces.label(each).forces for each in cells])
peer.produce_fc3()
peer.symmetrize_fc3()
peer.symmetrize_fc2()
peer.mesh_numbers = [19] * 3
peer.init_phph_interaction()
peer.run_thermal_conductivity(temperatures=[300], is_isotope=True)
json.dump(peer.thermal_conductivity.kappa.ravel()[0], open("result.json", "w"))
"""
FORCE_CALLS = """
import json, sys, time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from ase.build import bulk
from aiida_mctheat.forces.models import ModelSource

forces = ModelSource.of(sys.argv[1])[0].updated(model=sys.argv[1]).open(Path(), ["Mg", "O"])
cells, seconds = [bulk("MgO", "rocksalt", 4.212, cubic=True).repeat(3) for _ in range(int(sys.argv[2]))], []
for seed in range(12):
    for atoms in cells:
        atoms.rattle(0.02, seed)
    start = time.perf_counter()
    list(ThreadPoolExecutor().map(forces.calculator.get_forces if len(cells) == 1 else forces.label, cells))
    seconds.append((time.perf_counter() - start) / len(cells))
json.dump(sorted(seconds)[5], open("result.json", "w"))
"""


class Ran(NamedTuple):
    """Wall seconds, peak GB of a command with its jobs, and any JSON that it wrote."""

    wall: float
    memory: float
    result: Any

    @property
    def first(self) -> dict[str, Any]:
        return self.result["results"][0]

    @property
    def kappa(self) -> str:
        return f"{self.first['kappa_mean']:.4g} ± {self.first['total_error']:.1%}"


@contextlib.contextmanager
def watching(folder: Path) -> Iterator[list[float]]:
    """Give a list that gains the GB of all processes in a folder. Jobs are no children of their command."""
    sizes, over = [0.0], threading.Event()

    def watch() -> None:
        while not over.wait(0.5):
            found = psutil.process_iter(["cwd", "memory_info"])
            own = [each.info for each in found if Path(each.info["cwd"] or "/").is_relative_to(folder)]
            sizes.append(sum(each["memory_info"].rss for each in own if each["memory_info"]) / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    yield sizes
    over.set()


def as_released(structure: Path, protocol: str) -> list[str]:
    """The options that give Gaussian frames of a model the small supercell and the fit that the release gave them."""
    steps = choose_settings(read_structure(structure), protocol, {"sample": {"sampler": GAUSSIAN[1]}}, quick=False)
    values = {f"sample.{key}": steps["sample"][key] for key in ("supercell", "frames")}
    values |= {f"fit.{key}": steps["fit"].get(key, []) for key in ("cutoffs", "whole_supercell")}
    values |= {"fit.weighted": False, "fit.centred": False, "fit.shortened": False}
    return ["--dispersion", "none", *(f"--set={name}={json.dumps(value)}" for name, value in values.items())]


def compared(name: str, before: float, now: float, **more: Any) -> dict[str, Any]:
    """A row of seconds."""
    return {"benchmark": name, "before (s)": before, "now (s)": now, "ratio": before / now, **more}


@dataclass
class Routes:
    """Each public method gives some rows. A `version` is a commit, or None for this checkout."""

    work: Path
    model: Path
    crystals: Path
    reference: Path

    def _time(self, version: str | None, command: Sequence[Any], **variables: str) -> Ran:
        """Each version has its own profile and kernels, and no run finds the labels of another."""
        folder, source = self.work / (version or "now"), self._installed(version) if version else HERE.parents[1]
        for store in list(folder.rglob("mctheat-labels")):
            shutil.rmtree(store)
        (result := folder / "result.json").unlink(missing_ok=True)
        places = {"PYTHONPATH": source, "AIIDA_PATH": folder, "NUMBA_CACHE_DIR": folder / "kernels"}
        with watching(folder) as sizes:
            cost = run(command, folder, {name: str(path) for name, path in places.items()} | variables)
        return Ran(cost.wall, max(cost.memory, *sizes), json.loads(result.read_text()) if result.exists() else None)

    def _installed(self, commit: str) -> Path:
        if not (target := self.work / f"installed-{commit}").exists():
            pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target
            subprocess.run([*pip, self._clone(commit)], check=True)
        return target

    def _clone(self, commit: str) -> Path:
        shutil.rmtree(target := self.work / f"clone-{commit}", ignore_errors=True)
        subprocess.run(["git", "clone", "--quiet", HERE.parents[1], target], check=True)
        subprocess.run(["git", "-C", target, "checkout", "--quiet", commit], check=True)
        return target

    def _run(self, version: str | None, structure: Path, *words: Any, **variables: str) -> Ran:
        own = as_released(structure, "fast" if "fast" in words else "balanced") if GAUSSIAN[1] in words else []
        words = *words, *([] if version else own), "--json", "result.json"
        words = "run", structure, "--temperatures", 300, "--model", self.model, *words
        return self._time(version, [MCTHEAT, *words], **variables)

    def _compile(self, version: str | None) -> None:
        """The kernels that small crystals do not use."""
        case, kappa = self.reference / "si-sw", ("--temperature", 300, *cube("--mesh", 4), "--spectra")
        fit = "fit", case, "--cutoffs", "4,3", "--solver", "iterative", "--output", "small.h5"
        for words in (("kappa", case, *kappa, "--engine", "time-domain"), fit):
            self._time(version, [MCTHEAT, *words])

    def _written(self, name: str, content: Any) -> Path:
        path = self.work / name
        path.write_text(json.dumps(content)) if isinstance(content, dict) else content.write(path)
        return path

    def _both(self, name: str, structure: Path, *words: Any) -> dict[str, Any]:
        before, now = (self._run(version, structure, *words) for version in (RELEASE, None))
        steps = ", ".join(f"{row['step']} {row['wall']:.1f}" for row in now.result["timings"])
        return compared(name, before.wall, now.wall, GB=now.memory, notes=f"{before.kappa}, {now.kappa}; {steps}")

    @property
    def _mgo(self) -> Path:
        return self._written("MgO.vasp", bulk("MgO", "rocksalt", 4.212))

    def mgo(self) -> Table:
        words, first = (self._mgo, "--cell", "fixed", *GAUSSIAN), []
        for version in (RELEASE, None):
            shutil.rmtree(self.work / (version or "now"), ignore_errors=True)
            first.append(self._run(version, *words).wall)
        row = self._both("MgO", *words)
        return [
            row,
            compared("What the first run adds", first[0] - row["before (s)"], first[1] - row["now (s)"]),
            self._both("MgO, κ alone", *words, *KAPPA_ALONE),
        ]

    def corundum(self) -> Table:
        for version in (RELEASE, None):
            self._compile(version)
        words = self.crystals / "Al2O3-Corundum.cif", "--cell", "fixed", *GAUSSIAN
        return [self._both("Corundum", *words), self._both("Corundum, κ alone", *words, *KAPPA_ALONE)]

    def displacements(self) -> Table:
        given = self._mgo, self.model, self._written("settings.json", BY_DISPLACEMENTS)
        self._time(None, [sys.executable, "-c", IN_PROCESS, *given], **ONE_THREAD)  # it compiles
        peer, own = (
            self._time(None, [sys.executable, "-c", text, *given], **ONE_THREAD) for text in (PHONO3PY, IN_PROCESS)
        )
        words = "--protocol", "fast", "--settings", given[2], "--threads", 1
        routes = {"api.run": own, "mctheat run": self._run(None, self._mgo, *words, **ONE_THREAD)}
        return [
            compared(
                f"phono3py, {name}", peer.wall, ran.wall, notes=f"{peer.result:.4g}, {ran.first['kappa_sma'][0][0]:.4g}"
            )
            for name, ran in routes.items()
        ]

    def fit(self) -> Table:
        structure = self._written("AlAs.vasp", bulk("AlAs", "wurtzite", 4.05, c=6.66))
        forces = self._written("forces.json", ModelSource.of(self.model)[0].updated(model=str(self.model)).as_dict())
        settings = self._written("sample.json", {"sampler": "displacements", "supercell": [3, 3, 2], "frames": 224})
        frames, words = self.work / "AlAs.h5", ("--temperature", 300, "--forces", forces, "--settings", settings)
        self._time(RELEASE, [MCTHEAT, "sample", structure, *words, "--output", frames])
        self._compile(None)
        settings = self._written("fit.json", {"cutoffs": [5, 5], "whole_supercell": [2, 3]})
        words = "--settings", settings, "--threads", 1, "--output", "fit.h5"
        before, now = (
            self._time(version, [MCTHEAT, "fit", frames, *words], **ONE_THREAD) for version in (RELEASE, None)
        )
        words = "--temperature", 300, "--mesh", 9, 9, 5, "--json", "result.json"
        kappas = (
            self._time(None, [MCTHEAT, "kappa", self.work / name / "fit.h5", *words]) for name in (RELEASE, "now")
        )
        notes = ", ".join(f"{each.result['kappa_mean']:.5g}" for each in kappas)
        return [compared("The fit of AlAs", before.wall, now.wall, GB=now.memory, notes=notes)]

    def forces(self) -> Table:
        rows, command = [], [sys.executable, "-c", FORCE_CALLS, self.model]
        before = self._time(RELEASE, [*command, 1], **ONE_THREAD).result
        for cells, threads in ((1, 1), (1, 2), (2, 1)):
            now = self._time(None, [*command, cells], **dict.fromkeys(ONE_THREAD, str(threads))).result
            rows.append(compared(f"A force call, {cells} at once on {threads} threads each", before, now))
        return rows

    def limits(self) -> Table:
        self._compile(None)
        rows = []
        for name in ("CaCO3-Calcite", "FeS2-Pyrite"):
            ran = self._run(None, self.crystals / f"{name}.cif", "--protocol", "fast", *GAUSSIAN)
            seconds = next(row["wall"] for row in ran.result["timings"] if row["step"] == "kappa")
            notes = f"{ran.kappa}, {ran.first['error_budget']['mesh']:.1%} from the limit"
            rows.append({"benchmark": f"κ of {name}", "now (s)": seconds, "GB": ran.memory, "notes": notes})
        return rows

    def exact(self) -> Table:
        words = "--temperature", 300, *cube("--mesh", 19), *cube("--mc3", 19), "--sigma", 0.1, "--scattering", "3ph"
        command = [MCTHEAT, "kappa", self.reference / "si-phono3py", *words, "--threads", 1]
        times = (min(self._time(each, command, **ONE_THREAD).wall for _ in range(4)) for each in (FIRST_RELEASE, None))
        return [compared("An exact sum", *times)]

    def forecast(self) -> Table:
        words = self.crystals / "Bi2Te3.cif", "--dry-run"
        times = (min(self._run(each, *words, *GAUSSIAN).wall for _ in range(2)) for each in (RELEASE, None))
        return [compared("A dry run", *times)]

    def demo(self) -> Table:
        times, outside = [], {"PYTHONPATH": "", "PATH": os.environ["PATH"].replace(str(MCTHEAT.parent), "")}
        for commit in (RELEASE, subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=HERE, text=True).strip()):
            clone = self._clone(commit)
            times.append(run(["make", "demo"], clone, outside | {"NUMBA_CACHE_DIR": str(clone / "kernels")}).wall)
        return [compared("make demo", *times)]


ROWS = [name for name, value in vars(Routes).items() if callable(value) and not name.startswith("_")]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(ROWS))
@click.option("--work", type=Path, required=True, help="A scratch folder. Rows found there are not repeated.")
@click.option("--model", type=Path, required=True, help="The weights of a Nequix model.")
@click.option("--crystals", type=Path, required=True, help="The CIFs of corundum, calcite, pyrite and Bi2Te3.")
@click.option("--reference", type=Path, required=True, help="The cases si-sw and si-phono3py.")
def main(names: tuple[str, ...], **paths: Path) -> None:
    """Time the NAMES, by default all, and print their table."""
    routes, table = Routes(**{name: path.resolve() for name, path in paths.items()}), []
    routes.work.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(HERE.parents[1] / "aiida_mctheat", quiet=1)  # as pip does for the releases
    for name in names or ROWS:
        if not (record := routes.work / f"rows-{name}.json").exists():
            record.write_text(json.dumps(getattr(routes, name)()))
        table += json.loads(record.read_text())
    click.echo(tabulate(table, headers="keys", tablefmt="github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
