"""From a crystal and a potential to κ(T)."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, WorkChain, calcfunction, while_

from aiida_mctheat.calculations.common import validator
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data.potential import PotentialData
from aiida_mctheat.data.results import ConductivityData, ForceConstantsData
from aiida_mctheat.data.structure import to_crystal
from aiida_mctheat.protocols import PROTOCOLS, STEPS, choose_settings
from aiida_mctheat.workflows.temperature import TemperatureWorkChain, check_inputs, validate_inputs, why_failed

BY_TEMPERATURE = {
    "structure": orm.StructureData,
    "force_constants": ForceConstantsData,
    "conductivity": ConductivityData,
}


def temperature_label(temperature: float) -> str:
    """The link label of a temperature: `T_300` or `T_77_5`."""
    return "T_" + f"{temperature:.6f}".rstrip("0").rstrip(".").replace(".", "_")


def check_temperatures(temperatures: Sequence[Any]) -> None:
    """Raise `SettingsError` unless they are distinct positive numbers, and at least one."""
    if not temperatures or not all(isinstance(value, Real) and 0 < float(value) < math.inf for value in temperatures):
        raise SettingsError(f"the temperatures must be one or more positive numbers, not {list(temperatures)}")
    if len(set(map(temperature_label, temperatures))) < len(temperatures):
        raise SettingsError(f"a temperature is given twice in {list(temperatures)}")


@validator
def validate_temperatures(temperatures: orm.List) -> None:
    """`check_temperatures`, for the port."""
    check_temperatures(temperatures.get_list())


@validator
def validate_max_concurrent(count: orm.Int) -> None:
    """It must be positive."""
    if count.value < 1:
        raise SettingsError("max_concurrent must be at least 1")


@calcfunction
def split_temperatures(temperatures: orm.List) -> dict[str, orm.Float]:
    """One node for each temperature."""
    return {temperature_label(value): orm.Float(value) for value in temperatures.get_list()}


@calcfunction
def tabulate_results(**results: orm.Dict) -> orm.List:
    """The results in order of temperature."""
    return orm.List(sorted((node.get_dict() for node in results.values()), key=lambda result: result["temperature"]))


class ConductivityWorkChain(WorkChain):
    """Run `TemperatureWorkChain` for several temperatures side by side. Those that finish outlive those that fail."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(TemperatureWorkChain, exclude=("temperature", "metadata"))
        spec.input(
            "temperatures",
            valid_type=orm.List,
            serializer=orm.to_aiida_type,
            validator=validate_temperatures,
            help="K.",
        )
        spec.input(
            "max_concurrent",
            valid_type=orm.Int,
            serializer=orm.to_aiida_type,
            validator=validate_max_concurrent,
            required=False,
            help="Temperatures to run at once, for a computer without a queue. All by default.",
        )
        spec.inputs.validator = validate_inputs
        spec.outline(cls.set_up, while_(cls.some_wait)(cls.run_temperatures), cls.gather)  # type: ignore[arg-type]
        for name, kind in BY_TEMPERATURE.items():
            spec.output_namespace(name, valid_type=kind, dynamic=True, required=False, help="By temperature, as T_300.")
        spec.output("results", valid_type=orm.List, required=False, help="For each finished temperature, its results.")
        spec.exit_code(401, "ERROR_SOME_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)
        spec.exit_code(402, "ERROR_ALL_TEMPERATURES_FAILED", message="{message}", invalidates_cache=True)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: orm.AbstractCode | str,
        mctheat_code: orm.AbstractCode | str,
        structure: orm.StructureData,
        potential: PotentialData,
        temperatures: Sequence[float],
        protocol: str = "balanced",
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder whose supercell, time step, run lengths, cutoffs and mesh suit the structure.

        Args:
            lammps_code, mctheat_code: codes, or their labels.
            temperatures: K.
            protocol: `fast`, `balanced` or `stringent`.
            overrides: settings by step: `npt`, `nvt` (or `md` for both), `fit` and `kappa`.
            options: the `metadata.options` of every job.
        """
        check_temperatures(list(temperatures))
        settings = choose_settings(to_crystal(structure), protocol, overrides)
        builder: Any = cls.get_builder()
        builder.structure = structure
        builder.potential = potential
        builder.temperatures = orm.List([float(value) for value in temperatures])
        for step, code in zip(STEPS, (lammps_code, lammps_code, mctheat_code, mctheat_code), strict=True):
            builder[step].code = orm.load_code(code) if isinstance(code, str) else code
            builder[step].parameters = orm.Dict(settings[step])
            builder[step].metadata.options.update(copy.deepcopy(dict(options or {})))
        check_inputs(builder)
        return builder

    @classmethod
    def get_available_protocols(cls) -> list[str]:
        """The names that `get_builder_from_protocol` takes."""
        return list(PROTOCOLS)

    def set_up(self) -> None:
        self.ctx.waiting = sorted(split_temperatures(self.inputs.temperatures).values(), key=lambda node: node.value)
        self.ctx.labels = [temperature_label(node.value) for node in self.ctx.waiting]

    def some_wait(self) -> bool:
        return bool(self.ctx.waiting)

    def run_temperatures(self) -> None:
        count = self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else len(self.ctx.waiting)
        batch, self.ctx.waiting = self.ctx.waiting[:count], self.ctx.waiting[count:]
        for temperature in batch:
            label = temperature_label(temperature.value)
            inputs = self.exposed_inputs(TemperatureWorkChain)
            node = self.submit(
                TemperatureWorkChain, **inputs, temperature=temperature, metadata={"call_link_label": label}
            )
            self.to_context(**{label: node})

    def gather(self) -> Any:
        finished, failures = {}, []
        for label in self.ctx.labels:
            node = self.ctx[label]
            for name in BY_TEMPERATURE:
                if name in node.outputs:
                    self.out(f"{name}.{label}", node.outputs[name])
            if node.is_finished_ok:
                finished[label] = node.outputs.results
            else:
                failures.append(f"{node.inputs.temperature.value:g} K failed in {why_failed(node)}")
        if finished:
            self.out("results", tabulate_results(**finished))
        if not failures:
            return None
        code = self.exit_codes[f"ERROR_{'SOME' if finished else 'ALL'}_TEMPERATURES_FAILED"]
        return code.format(message="; ".join(failures))
