"""Parser of molecular dynamics."""

from pathlib import Path

from aiida import orm

from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.results import SamplesData
from aiida_mctheat.data.structure import to_crystal, to_structure
from aiida_mctheat.md.analysis import mean_crystal, nvt_samples
from aiida_mctheat.md.output import check_log
from aiida_mctheat.md.settings import MdSettings
from aiida_mctheat.mlip.configurations import sane_frames
from aiida_mctheat.parsers.base import BaseParser


class MdParser(BaseParser):
    """Store the mean structure of an NPT run or the samples of an NVT run, if the crystal has lasted."""

    def read(self, folder: Path) -> None:
        inputs, log = self.node.inputs, self.text(self.node.get_option("output_filename"))
        settings = MdSettings.at(inputs.temperature.value, inputs.parameters.get_dict())
        crystal = to_crystal(inputs.structure)
        if settings.ensemble == "explore":
            frames, stable = sane_frames(folder, crystal, settings, log)
            self.out("frames", FramesData.from_atoms(frames, labelled=False))
            self.out("results", orm.Dict({"stable": stable}))
            return
        check_log(log)
        if settings.ensemble == "npt":
            crystal, summary = mean_crystal(folder, crystal, settings)
            self.out("structure", to_structure(crystal))
        else:
            samples, summary = nvt_samples(folder, crystal, settings)
            self.out("samples", SamplesData.from_samples(samples, summary))
        for warning in summary["warnings"]:
            self.logger.warning(warning)
        self.out("results", orm.Dict(summary))
