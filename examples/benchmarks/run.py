"""Time mctheat beside its peers. `docs/topics/performance.md` has the commands and the results."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import inner
import numpy as np
import peers
import scaling
from measure import MCTHEAT, mctheat, relative_error, run
from tabulate import tabulate

from aiida_mctheat import api

Table = list[dict[str, Any]]
STRUCTURES = Path(__file__).resolve().parent.parent / "structures"
LIMIT_CASES = {"si-phono3py": 300, "si-sw": 1000, "nacl-phono3py": 300, "mgo": 300, "agi": 300, "li3clo": 300}
"""The temperature of each, K."""


def cube(option: str, size: int) -> list[Any]:
    """An option with three equal numbers."""
    return [option, size, size, size]


@dataclass
class Benchmark:
    """Each public method is a section, and returns its table."""

    reference: Path
    work: Path
    tdep_programs: Path | None
    fourphonon_program: Path | None
    nequix_model: Path | None

    def _has(self, case: str) -> bool:
        """The cases with third-party data are not in the repository."""
        return (self.reference / case).exists()

    def _converted(self, case: str) -> Path:
        path = self.work / f"{case}.h5"
        if not path.exists():
            api.write_force_constants(path, api.read_force_constants(self.reference / case))
        return path

    def _kappa(self, case: str, temperature: int, words: list[Any], threads: int, **environment: str) -> Any:
        command = ["kappa", self._converted(case), "--temperature", temperature, *words]
        return mctheat(command, self.work / "ours", threads, **environment)

    def _smallest(self, **environment: str) -> Any:
        """A job of no size that loads every kernel."""
        return self._kappa("si-sw", 300, [*cube("--mesh", 3), *cube("--mc4", 2)], 1, **environment)[0]

    def _median_cpu(self, case: str, temperature: int, words: list[Any]) -> tuple[float, dict[str, Any]]:
        """CPU seconds of the whole command on one thread, as the median of three runs."""
        runs = [self._kappa(case, temperature, words, 1) for _ in range(3)]
        return sorted(cost.cpu for cost, _ in runs)[1], runs[0][1]

    def start(self) -> Table:
        cache = self.work / "cache"
        shutil.rmtree(cache, ignore_errors=True)
        cold, *warm = (self._smallest(NUMBA_CACHE_DIR=str(cache)).wall for _ in range(6))
        return [{"first run (s)": cold, "later runs, median (s)": sorted(warm)[2]}]

    def tdep(self) -> Table:
        table = []
        # Case, temperature, mesh, and the grids of TDEP's quartets and of ours.
        for case, temperature, mesh, theirs, ours in [
            ("agi", 300, 12, 4, 3),
            ("si-sw", 1000, 16, 4, 3),
            ("si-snap", 300, 16, 0, 0),
            ("li3clo", 300, 3, 3, 3),
        ]:
            row: dict[str, Any] = {"case": case}
            if self.tdep_programs:
                words = [*cube("-qg", mesh), "--temperature", temperature]
                words += ["--fourthorder", *cube("-qg4ph", theirs)] if theirs else []
                folders = [self.work / f"tdep-{case}-{seed}" for seed in range(2 if 0 < theirs < mesh else 1)]
                program = self.tdep_programs / "thermal_conductivity"
                costs = [
                    peers.run_tdep(program, [*words, "--seed", seed], self.reference / case, folder).cpu
                    for seed, folder in enumerate(folders, start=1)
                ]
                row |= {"TDEP (s)": min(costs), "its noise": peers.tdep_noise(folders[0], folders[-1])}
            words = [*cube("--mesh", mesh), *cube("--mc3", mesh)]
            seconds, result = self._median_cpu(
                case, temperature, words + (cube("--mc4", ours) if ours else ["--scattering", "3ph,isotope"])
            )
            row |= {"ours (s)": seconds, "our noise": relative_error(result)}
            table.append(row | ({"ratio": row["TDEP (s)"] / seconds} if self.tdep_programs else {}))
        return table

    def fits(self) -> Table:
        table = []
        for case, cutoffs in [("si-snap", "8.1,7.3,4.0"), ("li3clo", "7.8,6.4,3.0")]:
            row: dict[str, Any] = {"case": case}
            if self.tdep_programs:
                words = [word for k, cutoff in enumerate(cutoffs.split(","), start=2) for word in (f"-rc{k}", cutoff)]
                program = self.tdep_programs / "extract_forceconstants"
                row["TDEP (s)"] = peers.run_tdep(program, words, self.reference / case, self.work / f"fit-{case}").cpu
            command = ["fit", self.reference / case, "--cutoffs", cutoffs, "--output", "fit.h5"]
            cost, _ = mctheat(command, self.work / "ours", 1)
            row |= {"ours (s)": cost.cpu, "GB": cost.memory}
            table.append(row | ({"ratio": row["TDEP (s)"] / cost.cpu} if self.tdep_programs else {}))
        return table

    def phono3py(self) -> Table:
        case = "si-phono3py" if self._has("si-phono3py") else "si-sw-phono3py"
        peers.run_phono3py(self.reference / case, self.work / "phono3py")
        theirs, kappa = json.loads((self.work / "phono3py" / "result.json").read_text())
        words = [*cube("--mesh", 19), *cube("--mc3", 19), "--sigma", 0.1, "--scattering", "3ph"]
        seconds, result = self._median_cpu(case, 300, words)
        ours = result["kappa"][0][0] - result["kappa_coherent"][0][0]
        return [{"phono3py (s)": theirs, "its κ": kappa, "ours (s)": seconds, "our κ": ours, "ratio": theirs / seconds}]

    def fourphonon(self) -> Table:
        seconds, result = self._median_cpu("si-sw", 1000, [*cube("--mesh", 9), "--scattering", "3ph,4ph"])
        row = {"ours (s)": seconds, "our κ": result["kappa"][0][0], "our noise": relative_error(result)}
        if self.fourphonon_program:
            if not (folder := self.work / "fourphonon").exists():
                run([MCTHEAT, "convert", self._converted("si-sw"), "-F", "fourphonon", "--output", folder], self.work)
            cost, kappa = peers.run_fourphonon(self.fourphonon_program, folder)
            row |= {"FourPhonon (s)": cost.cpu, "its κ": kappa, "ratio": cost.cpu / seconds}
        return [row]

    def models(self) -> Table:
        """Gaussian sampling of NaCl, with our evaluation of a Nequix model and with its package's."""
        if not (model := self.nequix_model):
            return []
        packaged = {"model_path": str(model), "use_kernel": False}
        sources = {
            "ours": api.Forces.from_ml_model(model).source.updated(model=str(model)).as_dict(),
            "package": {"calculator": "nequix.calculator.NequixCalculator", "arguments": packaged},
        }
        (self.work / "sample.json").write_text(
            json.dumps({"sampler": "stochastic", "supercell": [3] * 3, "frames": 32})
        )
        table, cores = [], os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(cores)])  # JAX takes every core that it may
        for name in ("ours", *sources):  # the first run compiles our kernels
            shutil.rmtree(folder := self.work / "model", ignore_errors=True)
            (forces := self.work / "forces.json").write_text(json.dumps(sources[name]))
            words = "--forces", forces, "--settings", self.work / "sample.json", "--output", "frames.h5"
            cost, result = mctheat(["sample", STRUCTURES / "NaCl.vasp", "--temperature", 300, *words], folder, 1)
            found = {"calls": result["force_calls"], "volume (Å³)": result["volume"]}
            table.append({"forces": name, "CPU (s)": cost.cpu, "GB": cost.memory, **found})
        os.sched_setaffinity(0, cores)
        return table[1:]

    def _forecast_and_run(self, case: str, words: list[Any]) -> dict[str, Any]:
        _, forecast = self._kappa(case, 300, [*words, "--dry-run"], 2)
        cost, result = self._kappa(case, 300, words, 2)
        return {
            "case": case,
            "κ": result["kappa"][0][0],
            "error": relative_error(result),
            "wall (s)": cost.wall,
            "forecast (s)": forecast["seconds"],
            "GB": cost.memory,
            "forecast (GB)": forecast["memory"] / 1e9,
        }

    def paper(self) -> Table:
        return [
            self._forecast_and_run("li3clo", [*cube("--mesh", 24), *cube("--mc3", 8), *cube("--mc4", 3)]),
            self._forecast_and_run("agi", [*cube("--mesh", 32), *cube("--mc3", 16), *cube("--mc4", 6)]),
            self._forecast_and_run("si-snap", [*cube("--mesh", 35), "--tolerance", 0.005]),
        ]

    def threads(self) -> Table:
        words = [*cube("--mesh", 24), *cube("--mc3", 8), *cube("--mc4", 3)]
        one, two = (self._kappa("li3clo", 300, words, threads)[0].wall for threads in (1, 2))
        return [{"one thread (s)": one, "two threads (s)": two, "ratio": one / two}]

    def branches(self) -> Table:
        silicon = api.read_force_constants(self._converted("si-sw"))
        table = []
        for copies in (2, 5, 10):
            case = f"{6 * copies}-branches"
            api.write_force_constants(self.work / f"{case}.h5", inner.superlattice(silicon, copies))
            table.append(self._forecast_and_run(case, [*cube("--mesh", 3), "--mc4", 1, 1, 3, "--sigma", 0.5]))
        return table

    def spectra(self) -> Table:
        table = []
        for case, temperature, mesh in [("agi", 300, 15), ("si-sw", 1000, 21), ("mgo", 300, 17)][
            : 2 + self._has("mgo")
        ]:
            (plain, _), (full, result) = (
                self._kappa(case, temperature, [*cube("--mesh", mesh), *more], 1) for more in ([], ["--spectra"])
            )
            kappas = {name: result[name][0][0] for name in ("kappa", "kappa_nonmarkovian")}
            times = {"Markovian (s)": plain.cpu, "with spectra (s)": full.cpu, "ratio": full.cpu / plain.cpu}
            table.append({"case": case, **kappas, **times})
        return table

    def lines(self) -> Table:
        table = []
        for case, temperature in [("agi", 300), ("si-sw", 1000), ("mgo", 300)][: 2 + self._has("mgo")]:
            (plain, _), (full, result) = (
                self._kappa(case, temperature, more, 1) for more in ([], ["--anharmonic-current"])
            )
            kappas = {name: result[name][0][0] for name in ("kappa_one_shot", "kappa", "kappa_anharmonic")}
            times = {"one-shot (s)": plain.cpu, "whole (s)": full.cpu, "ratio": full.cpu / plain.cpu}
            table.append({"case": case, **kappas, "error": result["total_error"], **times, "GB": full.memory})
        return table

    def dipoles(self) -> Table:
        cases = {
            case: api.read_force_constants(self._converted(case))
            for case in filter(self._has, ("mgo", "nacl-phono3py"))
        }
        return [{"case": case, "32³ (s)": scaling.dipole_time(constants, 32)} for case, constants in cases.items()]

    def trajectories(self) -> Table:
        samples = api.read_samples(self.reference / "si-snap")
        return [scaling.fit_repeats(samples, repeats, self.work / "trajectory") for repeats in (4, 40)]

    def kernels(self) -> Table:
        silicon = api.read_force_constants(self._converted("si-sw"))
        cases = {case: api.read_force_constants(self._converted(case)) for case in ("si-snap", "li3clo")}
        return inner.kernel_rates(
            cases | {"superlattice " + str(n): inner.superlattice(silicon, n) for n in (2, 5, 10)}
        )

    def limit(self) -> Table:
        """The default command, as the median of four seeds."""
        table = []
        for case in filter(self._has, LIMIT_CASES):
            runs = [self._kappa(case, LIMIT_CASES[case], ["--seed", seed], 1) for seed in range(4)]
            table.append({"case": case, "CPU (s)": np.median([cost.cpu for cost, _ in runs])})
        return table

    def temperatures(self) -> Table:
        table = []
        self._kappa("si-sw", 300, [], 1)  # which compiles any kernel that is missing
        for case, words in [("si-sw", []), ("si-sw", cube("--mesh", 21)), ("agi", [])]:
            one, many = (
                mctheat(["kappa", self._converted(case), "--temperatures", given, *words], self.work / "ours", 1)[0]
                for given in ("300", "200:1150:50")
            )
            row = {"case": " ".join(map(str, [case, *words])), "one (s)": one.cpu, "twenty (s)": many.cpu}
            table.append(row | {"ratio": many.cpu / one.cpu, "GB": many.memory})
        return table

    def errors(self) -> Table:
        constants = {case: api.read_force_constants(self._converted(case)) for case in ("si-sw", "agi")}
        return [
            row
            for case, temperature in (("si-sw", 1000), ("agi", 300))
            for row in inner.coverage(case, constants[case], temperature)
        ]


SECTIONS = [name for name, value in vars(Benchmark).items() if callable(value) and not name.startswith("_")]


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--reference", type=Path, required=True, help="The folder of cases, from prepare.py.")
@click.option("--work", type=Path, required=True, help="A scratch folder. Peers' runs found there are not repeated.")
@click.option("--tdep", type=Path, help="The folder of TDEP's programs.")
@click.option("--fourphonon", type=Path, help="FourPhonon's program.")
@click.option("--nequix", type=Path, help="The weights of a Nequix model.")
def main(sections: tuple[str, ...], reference: Path, work: Path, **given: Path | None) -> None:
    """Run the SECTIONS, by default all, and print their tables."""
    work.mkdir(parents=True, exist_ok=True)
    others = (given[name] and given[name].resolve() for name in ("tdep", "fourphonon", "nequix"))
    benchmark = Benchmark(reference.resolve(), work.resolve(), *others)
    for section in sections or SECTIONS:
        table = getattr(benchmark, section)()
        click.echo(f"\n{section}\n\n{tabulate(table, headers='keys', tablefmt='github', floatfmt='.4g')}")


if __name__ == "__main__":
    main()
