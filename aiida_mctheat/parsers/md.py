"""Parsers of molecular dynamics."""

import fnmatch
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_mctheat.calculations.md import BEAD_LOGS
from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.data import FramesData, SamplesData, to_crystal, to_structure
from aiida_mctheat.forces.lammps.log import check_log
from aiida_mctheat.md_transport.runs import METHODS
from aiida_mctheat.mlip.configurations import sane_frames
from aiida_mctheat.parsers.base import BaseParser
from aiida_mctheat.sampling.dynamics.analysis import mean_crystal, nvt_samples


class _RunParser(BaseParser):
    def run(self) -> tuple[Crystal, Any, float, str]:
        """The crystal, the settings, the temperature in K, and the standard output of LAMMPS and of any beads."""
        job: Any = self.node.process_class
        inputs = self.node.inputs
        beads = fnmatch.filter(self.retrieved.base.repository.list_object_names(), BEAD_LOGS)
        log = "\n".join(map(self.text, [self.node.get_option("output_filename"), *beads]))
        return to_crystal(inputs.structure), job.get_settings(inputs), inputs.temperature.value, log

    def conclude(self, summary: dict[str, Any]) -> ExitCode | None:
        """Attach the summary, and fail if it says that the run must go on."""
        for warning in summary["warnings"]:
            self.logger.warning(warning)
        self.out("results", orm.Dict(summary))
        return self.fail("NOT_SETTLED", summary["unsettled"]) if "unsettled" in summary else None


class MdParser(_RunParser):
    """Store the mean structure of an NPT run or the samples of an NVT run, if the crystal has lasted."""

    def read(self, folder: Path) -> ExitCode | None:
        crystal, settings, temperature, log = self.run()
        if settings.ensemble == "explore":
            self.check_scheduler()
            frames, stable = sane_frames(folder, crystal, settings, log)
            self.out("frames", FramesData.from_atoms(frames, labelled=False))
            return self.conclude({"stable": stable, "warnings": []})
        check_log(log)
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
        crystal, settings, temperature, log = self.run()
        check_log(log)
        more = [self.node.inputs.potential.get_potential()] if settings.parts else []
        arrays, summary = METHODS[settings.method].analyse(folder, crystal, settings, temperature, *more)
        self.out("signal", orm.ArrayData(arrays))
        return self.conclude(summary)
