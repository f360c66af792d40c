"""A user's own AiiDA process as the reference, and ASE calculators that misbehave."""

import os
import signal
from pathlib import Path

from aiida import orm
from aiida.engine import WorkChain, calcfunction
from ase.calculators.emt import EMT

from aiida_mctheat.workflows.adapter import ReferenceAdapter


@calcfunction
def emt(structure):
    atoms = structure.get_ase()
    atoms.calc = EMT()
    arrays = orm.ArrayData({"forces": atoms.get_forces(), "stress": atoms.get_stress(voigt=False)})
    return {"energy": orm.Float(atoms.get_potential_energy()), "arrays": arrays}


class EmtWorkChain(WorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData)
        spec.input("largest", valid_type=orm.Float)
        spec.output("energy")
        spec.output("parts.arrays")
        spec.outline(cls.compute)
        spec.exit_code(300, "ERROR_TOO_LARGE", "The cell is too large.")

    def compute(self):
        if self.inputs.structure.get_cell_volume() > self.inputs.largest:
            return self.exit_codes.ERROR_TOO_LARGE
        outputs = emt(self.inputs.structure)
        return self.out_many({"energy": outputs["energy"], "parts.arrays": outputs["arrays"]})


class EmtAdapter(ReferenceAdapter):
    def get_builder(self, structure):
        builder = EmtWorkChain.get_builder()
        builder.structure, builder.largest = structure, orm.Float(self.arguments["largest"])
        return builder

    def get_label(self, outputs):
        arrays = outputs["parts"]["arrays"]
        return outputs["energy"].value, arrays.get_array("forces"), arrays.get_array("stress")


class Fragile(EMT):
    """Notes each structure in `log`. Its process is killed at call `dies`, and the calls in `fails` raise."""

    def __init__(self, log, dies=0, fails=()):
        super().__init__()
        self.log, self.dies, self.fails = Path(log), dies, fails

    def calculate(self, atoms, *arguments):
        with self.log.open("a") as stream:
            stream.write(f"{atoms.get_volume():.6f}\n")
        call = len(self.log.read_text().splitlines())
        if call == self.dies:
            os.kill(os.getpid(), signal.SIGKILL)
        if call in self.fails:
            raise RuntimeError("no luck")
        super().calculate(atoms, *arguments)
