"""The jobs of training: labels, Born charges, and the fit of a potential."""

from typing import Any

from aiida import orm

from aiida_mctheat.calculations.command import Command, CommandCalculation, copies_of, copies_of_labels
from aiida_mctheat.calculations.common import define_parameters
from aiida_mctheat.data import BornData, FramesData, PotentialData, ReferenceData
from aiida_mctheat.forces.lammps.potential import DESCRIPTION_FILE
from aiida_mctheat.mlip.settings import PotentialSettings


class LabelCalculation(CommandCalculation):
    """Label many configurations with `mctheat label`."""

    NAME = "label"
    SAVED_FOLDER = "mctheat-labels"
    RESULT_FILE = "labels.extxyz"
    CACHE_VERSION = 3

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("frames", valid_type=FramesData)
        spec.input("reference", valid_type=ReferenceData)
        spec.output("labels", valid_type=FramesData, help="The frames that could be labelled.")
        spec.output("results", valid_type=orm.Dict, help="The failures, and how many labels an earlier job had left.")

    def get_command(self) -> Command:
        frames, reference = self.inputs.frames, self.inputs.reference
        words = [frames.FILENAME, "--output", self.RESULT_FILE, "--store", self.store(reference)]
        results, copies = [self.RESULT_FILE, self.SUMMARY_FILE], [(frames, frames.FILENAME, frames.FILENAME)]
        words += ["--json", self.SUMMARY_FILE]
        return Command(words, reference.get_settings(), results, copies + copies_of(reference))


class BornCalculation(CommandCalculation):
    """Compute Born charges and ε∞ by perturbation theory in Abinit, with `mctheat born`."""

    NAME = "born"
    CACHE_VERSION = 3

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData)
        spec.input("reference", valid_type=ReferenceData)
        spec.output("born", valid_type=BornData)
        spec.output("results", valid_type=orm.Dict, help="The same values, and `neutrality_error`.")

    def get_command(self) -> Command:
        reference, words = self.inputs.reference, ["--json", self.SUMMARY_FILE]
        return Command(words, reference.get_settings(), [self.SUMMARY_FILE], copies_of(reference))


class FitPotentialCalculation(CommandCalculation):
    """Fit a potential with `mctheat fit-potential`."""

    NAME = "fit_potential"
    RESULT_FILE = "potential"
    PARITY_FILE = "parity.npz"
    CACHE_VERSION = 4

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_parameters(spec, lambda values: PotentialSettings(**values))
        spec.input("structure", valid_type=orm.StructureData, help="The crystal to relax.")
        spec.input_namespace("labels", valid_type=FramesData, dynamic=True, required=False)
        spec.input("batch", valid_type=FramesData, required=False, help="More labels, on which `previous` is tested.")
        spec.input("previous", valid_type=PotentialData, required=False, help="An MTP also starts from it.")
        spec.input("template", valid_type=orm.SinglefileData, required=False, help="An MTP file in place of a level.")
        spec.output("potential", valid_type=PotentialData)
        spec.output("results", valid_type=orm.Dict, help="The errors, and the lattice of potential and reference.")
        spec.output("parity", valid_type=orm.ArrayData, help="Labels and predictions.")

    def get_command(self) -> Command:
        inputs, texts = self.inputs, {}
        copies = copies_of_labels(inputs)
        words = [path for _, _, path in copies]
        if "batch" in inputs:
            copies.append((inputs.batch, inputs.batch.FILENAME, "batch.extxyz"))
            words += ["--batch", "batch.extxyz"]
        if "previous" in inputs:
            copies += copies_of(inputs.previous, "start/")
            texts[f"start/{DESCRIPTION_FILE}"] = inputs.previous.get_potential().as_json()
        elif "template" in inputs:
            copies.append((inputs.template, inputs.template.filename, "start/template.mtp"))
        if "previous" in inputs or "template" in inputs:
            words += ["--start", "start"]
        words += ["--output", self.RESULT_FILE, "--parity", self.PARITY_FILE, "--json", self.SUMMARY_FILE]
        results = [self.RESULT_FILE, self.PARITY_FILE, self.SUMMARY_FILE]
        return Command(words, PotentialSettings(**inputs.parameters.get_dict()), results, copies, texts)
