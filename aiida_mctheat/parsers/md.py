"""Parsers of molecular dynamics."""

from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_mctheat.calculations.md import BEAD_LOGS
from aiida_mctheat.data import FramesData, SamplesData, to_crystal, to_structure
from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.md_transport.runs import METHODS
from aiida_mctheat.mlip.configurations import sane_frames
from aiida_mctheat.parsers.base import BaseParser
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal, nvt_samples


class _RunParser(BaseParser):
    @property
    def log(self) -> str:
        """LAMMPS' standard output, and that of any beads."""
        beads = [name for name in self.retrieved.base.repository.list_object_names() if fnmatch(name, BEAD_LOGS)]
        return "\n".join(map(self.text, [self.node.get_option("output_filename"), *beads]))

    @property
    def system(self) -> tuple[Any, Any, float]:
        """The crystal, the settings and the temperature."""
        job: Any = self.node.process_class
        inputs = self.node.inputs
        return to_crystal(inputs.structure), job.get_settings(inputs), inputs.temperature.value

    def conclude(self, summary: dict[str, Any]) -> ExitCode | None:
        """Attach the summary, and fail if it says that the run must go on."""
        for warning in summary["warnings"]:
            self.logger.warning(warning)
        self.out("results", orm.Dict(summary))
        return self.fail("NOT_SETTLED", summary["unsettled"]) if "unsettled" in summary else None


class MdParser(_RunParser):
    """Store the mean structure of an NPT run or the samples of an NVT run, if the crystal has lasted."""

    def read(self, folder: Path) -> ExitCode | None:
        crystal, settings, temperature = self.system
        if settings.ensemble == "explore":
            self.check_scheduler()
            frames, stable = sane_frames(folder, crystal, settings, self.log)
            self.out("frames", FramesData.from_atoms(frames, labelled=False))
            return self.conclude({"stable": stable, "warnings": []})
        check_log(self.log)
        if settings.ensemble == "npt":
            crystal, summary = mean_crystal(folder, crystal, settings, temperature)
            self.out("structure", to_structure(crystal))
        else:
            samples, summary = nvt_samples(folder, crystal, settings, temperature)
            self.out("samples", SamplesData.from_samples(samples, summary))
        return self.conclude(summary)


class HeatParser(_RunParser):
    """Store the decay of AEMD, or the integrals of Green–Kubo."""

    def read(self, folder: Path) -> ExitCode | None:
        crystal, settings, temperature = self.system
        check_log(self.log)
        more = [self.node.inputs.potential.get_potential()] if settings.parts else []
        arrays, summary = METHODS[settings.method].analyse(folder, crystal, settings, temperature, *more)
        self.out("signal", orm.ArrayData(arrays))
        return self.conclude(summary)
