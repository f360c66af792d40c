"""From a request to a work chain's builder, and to its run on this machine."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from aiida.plugins import WorkflowFactory

from aiida_mctheat.calculations.resources import on_one_machine
from aiida_mctheat.cli import common
from aiida_mctheat.cli.request import Request
from aiida_mctheat.core import warn
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.data import FramesData, PotentialData, ReferenceData, to_crystal, to_structure
from aiida_mctheat.drivers import meter
from aiida_mctheat.drivers.compiling import compiling_ahead
from aiida_mctheat.forces.licences import licence_warnings
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.formats.structure import read_structure
from aiida_mctheat.mlip.training import family_fit
from aiida_mctheat.pipeline.plan import check_temperatures
from aiida_mctheat.protocols import choose
from aiida_mctheat.protocols.cells import describe, standard_crystal
from aiida_mctheat.protocols.check import check_kappa
from aiida_mctheat.report.tables import masses_text, steps_table
from aiida_mctheat.tools import profiles, stopping
from aiida_mctheat.tools.runner import ForegroundRunner
from aiida_mctheat.workflows.conductivity import ConductivityWorkChain
from aiida_mctheat.workflows.pressures import PressuresWorkChain
from aiida_mctheat.workflows.training import TrainWorkChain


def describe_types(crystal: Crystal, sources: dict[str, Any]) -> list[str]:
    """The line on the atom types, if the potential or the reference among some `Workflow.sources` has any."""
    node = sources.get("potential") or sources.get("reference")
    potential = node and node.get_potential()
    return [potential.describe(crystal.elements)] if potential else []


class Workflow(Request):
    """What a request asks of AiiDA."""

    def sources(self) -> dict[str, Any]:
        """The builder's `potential` or `forces`, or its `reference` and `labels`, or a potential and its reference."""
        potential, named = PotentialData.from_folder(self.exported) if self.exported else None, self._named_source()
        if self.pair_style and not (self.trains or potential):
            return {"potential": named}
        if isinstance(source := named or (potential if self.trains else None), PotentialData):
            source = ReferenceData.from_potential(source)
        for text in licence_warnings(source.get_settings()) if source else ():
            warn(text)
        if self.trains:
            return {"reference": source, "labels": self.labels and FramesData.from_file(self.labels)}
        return {"potential": potential, "reference": source} if potential else {"forces": source}

    def _named_source(self) -> Any:
        options = self.overrides.get("reference", {})
        if self.pair_style:
            extras: dict[str, Any] = {"commands": self.commands, "charges": self.charges, "files": self.files}
            return PotentialData.from_lammps(self.pair_style, self.pair_coeff, elements=self.elements or (), **extras)
        if self.pseudopotentials:
            return ReferenceData.from_abinit(self.pseudopotentials, **options)
        if self.calculator:
            return ReferenceData.from_ase(self.calculator, options, self.files)
        if self.model:
            source, files = ModelSource.of(self.model, options)
            if not self.computer:
                source.require_package()
            return ReferenceData.from_source(source, files)
        return self.adapter and ReferenceData.from_process(self.adapter, options)

    def codes(self, sources: dict[str, Any], profile: str) -> list[Any]:
        """The codes of LAMMPS and of mctheat, on the computer or else on this machine."""
        potential = sources.get("potential")
        trained = self.steps().get("model", {}).get("family") == "mtp"
        mtp = potential.get_potential().mtp if potential else trained
        if trained:
            family_fit("mtp")
        lammps = "mctheat-lmp" if mtp else "lmp"
        if self.computer:
            return [profiles.find_code(name, self.computer) for name in (lammps, "mctheat")]
        executable, flags = profiles.find_lammps(self.lammps or lammps)
        mctheat = profiles.find_executable("mctheat")
        with stopping.deferred():
            codes = [profiles.local_code(executable, profile, flags), profiles.local_code(mctheat, profile)]
            profiles.pace_polling(codes[1], profiles.POLL_WAITING)
        return codes

    def builder(self, structure: Any, codes: list[Any], sources: dict[str, Any], **more: Any) -> Any:
        """That of the whole workflow. `more` are further arguments of `get_builder_from_protocol`."""
        self.warn_unless_among(
            *choose.STEPS, "growth", "convergence", *choose.TRAINING_STEPS, "correction", "reference"
        )
        more |= {"temperatures": self.temperatures, "protocol": self.protocol, "overrides": self.steps(), **sources}
        builder: Any = ConductivityWorkChain.get_builder_from_protocol(
            codes[0], codes[1], structure, options=self.job_options, dispersion=self.dispersion, **more
        )
        if self.constants_from is not None:
            builder.constants_temperature = self.constants_from
        return self._labelled(builder, structure)

    def at_pressures(self, builder: Any) -> Any:
        """The builder to submit for one of the whole workflow."""
        return PressuresWorkChain.get_builder_from(builder, self.pressures) if self.pressures is not None else builder

    def _labelled(self, builder: Any, structure: Any) -> Any:
        builder.metadata.label = structure.get_formula("hill_compact")
        if self.clean:
            builder.clean_workdir = True
        return builder

    def _share_cores(self, builder: Any, ranks: int) -> None:
        if not self.computer:  # this machine has no queue
            builder.max_concurrent = max(1, (self.threads or default_threads()) // ranks)

    def _open(self, path: Path, settings: Callable[..., Any]) -> tuple[Any, dict[str, Any], list[Any], str]:
        """The structure's node, the `sources`, the codes and the name of the profile."""
        # Refuse what can be refused before anything is set up.
        crystal = read_structure(path).with_tolerance(self.symmetry_tolerance).with_moments(self.moments)
        meter.say(describe(crystal))
        settings(crystal, protocol=self.protocol, overrides=self.steps())

        profile = profiles.open_profile(self.profile, create=not self.computer)
        sources = self.sources()
        for line in describe_types(crystal, sources):
            meter.say(line)
        return to_structure(crystal), sources, self.codes(sources, profile), profile

    def launch(self, path: Path) -> tuple[Any, str]:
        """Run the whole workflow, or its training alone. Returns the node and the name of its profile."""
        here = not (self.computer or self.only_trains)
        with compiling_ahead(self.threads or default_threads()) if here else nullcontext():
            builder, profile = self._prepare(path)
            return ForegroundRunner().follow(self.at_pressures(builder), self.cache), profile

    def forecast(self, path: Path) -> None:
        """Check all that `launch` would, and tell what each of its steps would take."""
        from aiida_mctheat.cli.forecast.workflow import DryRun

        builder, profile = self._prepare(path)
        if self.at_pressures(builder) is not builder:
            warn("this is the cost of one pressure, and each of --pressures takes about as much")
        training = builder if self.only_trains else builder.training
        code = training.explore.code if self.trains else builder.npt.get("code") or builder.sample.code
        trials = DryRun(builder.structure, code, remote=bool(self.computer))
        if self.trains:
            held = [self.constants_from] if self.constants_from else self.temperatures
            trials.training(training, held)
        if not self.only_trains:
            trials.temperatures(builder)
        summary = {"profile": profile, **trials.summary()}
        common.emit(summary, steps_table(summary))

    def _prepare(self, path: Path) -> tuple[Any, str]:
        """The builder of the whole workflow, or of its training, and the name of the profile."""
        settings = choose.choose_training if self.only_trains else choose.choose_settings
        structure, sources, codes, profile = self._open(path, settings)

        cores, threaded = self.threads or default_threads(), []
        if not self.only_trains:
            born = self.born and profiles.find_born(self.born, structure)
            builder = self.builder(structure, codes, sources, born=born)
            self._share_cores(builder, builder.nvt.get("parameters", {}).get("beads", 1))
            threaded += [builder.fit, builder.kappa]
            threaded += [builder[step] for step in ("sample", "label") if builder[step].get("code")]
            if {"masses", "mass_variances", "composition"} & set(kappa := builder.kappa.parameters.get_dict()):
                crystal = check_kappa(standard_crystal(to_crystal(structure)), (2, 3, 4), kappa)
                meter.say(masses_text(crystal.atom_table()))
        else:
            self.warn_unless_among(*choose.TRAINING_STEPS, "reference")
            arguments = codes[0], codes[1], structure, self.temperatures, self.protocol, self.steps(), self.job_options
            builder = self._labelled(
                TrainWorkChain.get_builder_from_protocol(*arguments, **sources, dispersion=self.dispersion), structure
            )
        if self.trains:
            training = builder if self.only_trains else builder.training
            threaded += [training.label, training.model]
        # Resources are part of a job's hash, so they must not depend on the number of temperatures.
        for step in [] if self.computer or "resources" in self.job_options else threaded:
            step.metadata.options.resources = {**on_one_machine(), "num_cores_per_mpiproc": cores}
        return builder, profile

    def measure(self, path: Path, method: str) -> tuple[list[Any], str]:
        """Run AEMD or Green–Kubo at each temperature. Returns the nodes and the name of their profile."""
        structure, sources, codes, profile = self._open(path, partial(choose.choose_heat, method=method))

        self.warn_unless_among("npt", *choose.HEAT_STEPS)
        check_temperatures(self.temperatures)
        chain: Any = WorkflowFactory(f"mctheat.{method}")
        system, rest = (codes[0], structure, sources["potential"]), (self.protocol, self.steps(), self.job_options)
        builders = [chain.get_builder_from_protocol(*system, value, *rest) for value in self.temperatures]
        for builder in builders:
            self._share_cores(self._labelled(builder, structure), 1)
        return [ForegroundRunner().follow(builder, self.cache) for builder in builders], profile
