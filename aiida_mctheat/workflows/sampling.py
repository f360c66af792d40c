"""The jobs by which a work chain gets its mean cell and its frames. Its other steps do not know which sampler ran."""

from typing import Any, NamedTuple

from aiida import orm

from aiida_mctheat.calculations.sample import SampleCalculation
from aiida_mctheat.data import ForceConstantsData
from aiida_mctheat.sampling.sampler import Sampler, parse_sampler
from aiida_mctheat.workflows.restart import MdWorkChain, SampleWorkChain


class Route(NamedTuple):
    """The steps that give the mean `structure` and the `samples`, their work chain, and its port for the forces."""

    cell: str
    frames: str
    chain: Any
    port: str

    @classmethod
    def of(cls, inputs: Any) -> "Route":
        """One job for any sampler if the inputs have `sample`, and else a job each for NPT and NVT."""
        if "parameters" in inputs.get("sample", {}):
            return cls("sample", "sample", SampleWorkChain, "forces")
        return cls("npt", "nvt", MdWorkChain, "potential")

    def settings(self, inputs: Any) -> dict[str, dict[str, Any]]:
        """Those of all steps."""
        return {step: inputs[step]["parameters"].get_dict() for step in (self.cell, self.frames, "fit", "kappa")}


def one_job_sampler(inputs: Any) -> Sampler | None:
    """The settings of the step `sample`, if the inputs have it."""
    return parse_sampler(inputs["sample"]["parameters"].get_dict()) if Route.of(inputs).frames == "sample" else None


def shares_constants(inputs: Any) -> bool:
    """Whether one fit serves all temperatures."""
    sampler = one_job_sampler(inputs)
    return inputs.get("constants_temperature") is not None or bool(sampler and not sampler.THERMAL)


def sampler_results(constants: ForceConstantsData) -> orm.Dict | None:
    """Those of the one job whose frames gave some force constants, if there was one."""
    fit: Any = constants.creator
    job = fit.inputs.samples.creator if fit and "samples" in fit.inputs else None
    return job.outputs.results if job and job.process_label == SampleCalculation.__name__ else None
