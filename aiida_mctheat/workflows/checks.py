"""Refuse the inputs of a workflow that cannot go together, before any job."""

from typing import Any

from aiida_mctheat.calculations.md import check_ranks
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import SettingsError, warn
from aiida_mctheat.data import ReferenceData, to_crystal
from aiida_mctheat.forces.abinit import AbinitSource
from aiida_mctheat.forces.calculators import ProcessSource
from aiida_mctheat.formats.structure import to_atoms
from aiida_mctheat.mlip.settings import CorrectionSettings
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import check_kappa, check_settings, sampler_settings
from aiida_mctheat.protocols.convergence import ConvergenceSettings
from aiida_mctheat.workflows.labelling import make_adapter, warnings_of
from aiida_mctheat.workflows.room import check_room
from aiida_mctheat.workflows.sampling import Route


def check_source(source: ReferenceData, crystal: Crystal) -> None:
    """Raise our errors if a source of forces is known not to cover a crystal, and warn of what it may miss."""
    source.check(crystal)
    settings, atoms = source.get_settings(), to_atoms(crystal)
    doubts = settings.spin_warnings(atoms) if isinstance(settings, AbinitSource) else []
    if isinstance(settings, ProcessSource):
        if hasattr(adapter := make_adapter(source), "check"):
            adapter.check(crystal.elements)
        doubts = warnings_of(adapter, atoms, {})
    for text in doubts:
        warn(text)


def check_inputs(inputs: Any, trains: bool = False) -> None:
    """Raise our errors unless the structure, the forces, the charges and the settings of all steps go together."""
    for name, kind in (("convergence", ConvergenceSettings), ("correction", CorrectionSettings)):
        if name in inputs:
            kind(**inputs[name].get_dict())
    if "conductivity" in inputs and (
        "force_constants" not in inputs or inputs["conductivity"].temperature != inputs["temperature"].value
    ):
        raise SettingsError("a given `conductivity` must come with its `force_constants`, and be of this temperature")
    if "force_constants" in inputs:
        return _check_given_constants(inputs)
    route = Route.of(inputs)
    missing = [name for name in ("structure", "potential") if name not in inputs]
    missing = [name for name in missing if name != "potential" or not (trains or "forces" in inputs)]
    missing += [step for step in (route.cell, route.frames, "fit") if "parameters" not in inputs.get(step, {})]
    if missing:
        raise SettingsError(f"without `force_constants`, these inputs are needed: {', '.join(missing)}")
    crystal, settings = standard_crystal(to_crystal(inputs["structure"])), route.settings(inputs)
    if "potential" in inputs:
        inputs["potential"].get_potential().check(crystal)
    if "born" in inputs:
        inputs["born"].get_born().on(crystal)
    check_settings(crystal, settings)
    _check_sources(inputs, crystal, sampler := sampler_settings(settings), trains)
    if "convergence" in inputs and settings["fit"].get("whole_supercell"):
        raise SettingsError("convergence varies the cutoffs, which `whole_supercell` does away with: leave one out")
    for step in {route.cell, route.frames}:
        check_ranks(inputs[step])
    return check_room(sampler.build(crystal), inputs)


def _check_given_constants(inputs: Any) -> None:
    constants = inputs["force_constants"].get_force_constants()
    check_kappa(constants.crystal, constants.terms, inputs["kappa"]["parameters"].get_dict())
    own = constants.crystal.chemical_formula
    if "structure" in inputs and (formula := to_crystal(inputs["structure"]).chemical_formula) != own:
        raise SettingsError(f"the force constants are of {own}, and the structure is {formula}")


def _check_sources(inputs: Any, crystal: Crystal, sampler: Any, trains: bool) -> None:
    one_job = Route.of(inputs).frames == "sample"
    if "forces" in inputs and ("potential" in inputs or "reference" in inputs or not one_job):
        raise SettingsError("`forces` go with the step `sample`, and with neither a `potential` nor a `reference`")
    for name in {"forces", "reference"} & set(inputs):
        check_source(inputs[name], crystal)
    if one_job and not trains:
        sampler.check((inputs.get("forces") or inputs["potential"]).get_settings())
    if one_job and not sampler.THERMAL and ("reference" in inputs or "reference" in inputs.get("training", {})):
        raise SettingsError("small displacements need few force calls: take them from the reference, with no potential")
    in_job = "reference" in inputs and not isinstance(inputs["reference"].get_settings(), ProcessSource)
    if in_job and "code" not in inputs.get("label", {}):
        raise SettingsError("a `reference` needs the code of the step `label`")
