"""Carry the pipeline's requests out in this process, one after another."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ase import Atoms
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import MctheatError, Progress, collected, prefixed, unheard
from aiida_mctheat.core.conductivity import compute_conductivities, compute_conductivity
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.ifc import BornCharges, Samples
from aiida_mctheat.core.ifc.fit import fit_force_constants
from aiida_mctheat.core.ifc.origin import about_frames, fit_origin, frames_origin
from aiida_mctheat.core.settings import FitSettings, KappaOptions, KappaSettings
from aiida_mctheat.drivers.study import in_memory
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.mlip.configurations import explore
from aiida_mctheat.mlip.correction import correction_of, pick_frames
from aiida_mctheat.mlip.settings import PotentialSettings
from aiida_mctheat.mlip.training import train
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.assessment import Assessment, Lineage, forces_origin
from aiida_mctheat.pipeline.frames import cutoffs_in
from aiida_mctheat.pipeline.script import Loop, Product, Progression, Request, Structure, Summary
from aiida_mctheat.pipeline.training import Train, next_batch, reseeded, training_summary
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.sampling.dynamics.sampler import Run
from aiida_mctheat.sampling.dynamics.settings import MdSettings
from aiida_mctheat.sampling.sampler import parse_sampler

T = TypeVar("T")


class Frames(NamedTuple):
    """The content of a product of samples. `more` gives so many frames in all, from the same run."""

    samples: Samples
    lineage: Lineage
    more: Callable[[int], Product]


@dataclass
class InProcess:
    """The driver of one crystal."""

    crystal: Crystal
    forces: Forces  # Those of the sampler, which a training replaces by its potential.
    reference: Forces | None  # Those that label the frames of a training or a correction.
    scratch: Path  # A folder for the files of the forces, which outlasts the driver's work.
    born: BornCharges | None
    store: Path | None  # A folder for the labels of the dearer of the two forces.
    threads: int
    progress: Progress
    _training: dict[str, Summary] = field(default_factory=dict)
    _labellers: dict[Forces, Labeller] = field(default_factory=dict)

    def run(self, loop: Loop[T]) -> T:
        """Follow a loop to its end. The warnings of its steps are in their products, and are not shown."""
        progression = Progression(loop.script())
        while True:
            for note in progression.notes:
                self.progress(note, 0, 0)
            if not progression.requests:
                return progression.result()
            progression.answer([self._outcome(request) for request in progression.requests])

    def _outcome(self, request: Request[Any]) -> object:
        try:
            with unheard(), threadpool_limits(limits=self.threads):
                return self._carry_out(request)
        except MctheatError as error:
            return prefixed(f"{request.step}: ", error) if request.step else error

    def _carry_out(self, request: Request[Any]) -> object:
        match request:
            case Train():
                training = self.run(request)
                self.forces = training.potential.content
                self._training = {"training": training.results.summary}
                return training
            case Loop():
                return self.run(request)
            case requests.Primitive():
                return Structure(_rounded(standard_crystal(_rounded(self.crystal))))
            case requests.FindCell(step="sample"):
                samples = self._sample(request)
                return requests.MeanCell(Structure(samples.content.samples.supercell.unit), samples)
            case requests.FindCell():
                mean, summary = self._dynamics(request).mean_cell()
                return requests.MeanCell(Structure(_rounded(mean), self._lineage(request, summary)))
            case requests.SampleFrames():
                return self._frames(self._dynamics(request), request)
            case requests.MoreFrames():
                return request.samples.content.more(request.frames)
            case requests.FollowCell():
                crystals = request.mean.crystal, request.given.crystal
                return Product(cutoffs_in(*crystals, request.parameters, request.sampling))
            case requests.Fit():
                return self._fit(request)
            case requests.Kappa():
                return self._kappa(request)
            case requests.Assess():
                return _assess(request)
            case requests.PickFrames():
                return _cells(pick_frames(request.samples.content.samples, request.done, request.wanted))
            case requests.Label():
                assert self.reference, "only a plan with a reference asks for labels"
                labelled, summary = self._labeller(self.reference).batch(request.frames.content)
                return requests.Labelled(_cells(labelled), Product(summary))
            case requests.Explore():
                return self._explore(request)
            case requests.ChooseFrames():
                system = request.training, request.explore, request.structure.crystal, max(request.temperatures)
                explored = request.fit.summary if request.fit else {}, [run.content for run in request.runs]
                return _cells(next_batch(*system, request.round, request.count, *explored))
            case requests.FitPotential():
                return self._fit_potential(request)
            case requests.Conclude():
                fits = [fit.results.summary for fit in request.fits]
                summary = training_summary(request.stop, fits, [each.summary for each in request.labellings])
                return requests.Labelled(_cells(_joined(request.labels)), Product(summary))
        raise TypeError(f"no driver carries out {request}")

    def _labeller(self, forces: Forces) -> Labeller:
        if forces not in self._labellers:
            forces.to_folder(folder := Path(tempfile.mkdtemp(dir=self.scratch)))
            store = self.store if forces is (self.reference or self.forces) else None
            elements = self.crystal.elements
            self._labellers[forces] = Labeller(forces.source, folder, store, elements, self.threads, self.progress)
        return self._labellers[forces]

    def _lineage(self, request: requests.FindCell, summary: Summary) -> Lineage:
        forces = self.forces
        teacher = self.reference.source if self.reference and self._training else None
        origin = forces_origin(forces.source, forces.potential, forces.digest, teacher)
        return Lineage(origin, results=self._training).then(request.step, request.parameters, summary)

    def _announce(self, request: Request[Any], temperatures: list[float]) -> None:
        self.progress(f"{', '.join(f'{each:g}' for each in temperatures)} K: {request.step}", 0, 0)

    def _sample(self, request: requests.FindCell) -> Product:
        self._announce(request, [request.temperature])
        sampler = parse_sampler(request.parameters)
        start = request.start.content.samples if request.start else None
        crystal = standard_crystal(request.structure.crystal)
        samples, summary = sampler.run(crystal, request.temperature, self._labeller(self.forces), start)

        def more(frames: int) -> Product:
            return self._sample(replace(request, parameters={**request.parameters, "frames": frames}))

        return _kept(samples, summary, self._lineage(request, summary), more)

    def _dynamics(self, request: requests.FindCell | requests.SampleFrames) -> Run:
        self._announce(request, [request.temperature])
        settings = MdSettings(**request.parameters)
        return Run(request.structure.crystal, settings, request.temperature, self._labeller(self.forces))

    def _frames(self, run: Run, request: requests.SampleFrames) -> Product:
        samples, summary = run.frames()

        def more(frames: int) -> Product:
            run.settings = run.settings.updated(frames=frames)
            return self._frames(run, request)

        lineage = request.structure.content.then(request.step, run.settings.as_dict(), summary)
        return _kept(samples, summary, lineage, more)

    def _fit(self, request: requests.Fit) -> Product:
        samples, lineage, _ = request.samples.content
        differences, correction = None, {}
        if request.labels:
            labelled = _joined(request.labels)
            trained = self._labeller(self.forces).evaluator.calculator
            samples, differences, correction["correction"] = correction_of(samples, labelled, trained, request.extremes)
        keywords: dict[str, Any] = {"differences": differences, "threads": self.threads, "progress": self.progress}
        fit = fit_force_constants(samples, FitSettings(**request.parameters), born=self.born, **keywords)
        constants = fit.force_constants
        summary = {**fit.summary(), **correction, **about_frames(samples, request.samples.summary)}
        summary |= {"orders": sorted(constants.terms), "warnings": list(constants.warnings), "origin": constants.origin}
        return Product(summary, (replace(constants, origin=fit_origin(summary)), lineage))

    def _kappa(self, request: requests.Kappa) -> list[Product]:
        self._announce(request, temperatures := list(request.temperatures))
        constants, _ = request.force_constants.content
        keywords: dict[str, Any] = {"threads": self.threads, "progress": self.progress}
        if len(temperatures) == 1:
            found = [compute_conductivity(constants, KappaSettings.at(temperatures[0], request.parameters), **keywords)]
        else:
            found = compute_conductivities(constants, KappaOptions(**request.parameters), temperatures, **keywords)
        return [Product({"formula": each.crystal.formula, **each.summary()}, each) for each in found]

    def _explore(self, request: requests.Explore) -> requests.Explored:
        settings = MdSettings(**reseeded(request.parameters, request.round))
        run = Run(request.structure.crystal, settings, request.temperature, self._labeller(request.potential.content))
        frames, stable = explore(run)
        return requests.Explored(_cells(frames), Product({"stable": stable}))

    def _fit_potential(self, request: requests.FitPotential) -> requests.Trained:
        known, batch = _joined(request.labels[:-1]), request.labels[-1].content
        start = self._labeller(request.previous.content).folder if request.previous else None
        crystal, settings = request.structure.crystal, PotentialSettings(**request.parameters)
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder, collected() as said:
            summary, parity = train(crystal, known, batch, settings, Path(folder), start, self.progress)
            potential = Forces.from_folder(folder)
        return requests.Trained(Product({}, potential), Product({**summary, "warnings": said}), Product({}, parity))


def _rounded(crystal: Crystal) -> Crystal:
    """To the digits that AiiDA keeps. Those beyond choose between equal supercells, and so between trajectories."""
    atoms = crystal.to_atoms()
    for array in (atoms.cell.array, atoms.positions):
        array[:] = [[float(f"{value:.14g}") for value in row] for row in array]
    return replace(Crystal.from_atoms(atoms), mass_variances=crystal.mass_variances)


def _cells(frames: list[Atoms]) -> Product:
    return Product({"count": len(frames)}, frames)


def _joined(batches: Sequence[Product]) -> list[Atoms]:
    return [atoms for batch in batches for atoms in batch.content]


def _kept(samples: Samples, summary: Summary, lineage: Lineage, more: Callable[[int], Product]) -> Product:
    """Frames with the warnings and the origin that their file would give them."""
    samples = replace(in_memory(samples), warnings=tuple(summary["warnings"]), origin=frames_origin(summary))
    sizes = {"frames": samples.frames, "sites": len(samples.supercell)}
    return Product({**summary, **sizes}, Frames(samples, lineage, more))


def _assess(request: requests.Assess) -> Product:
    constants, lineage = request.force_constants.content
    if request.labelling:
        lineage = lineage.then("label", {}, request.labelling.summary)
    summaries = request.force_constants.summary, request.conductivity.summary
    told = request.trained, request.search, request.growth
    return Product(Assessment(constants.crystal, *summaries, lineage, *told).summary())
