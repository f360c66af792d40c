"""From a crystal and its forces to κ(T) at several pressures."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, ToContext, calcfunction
from aiida.engine.processes.builder import ProcessBuilderNamespace

from aiida_mctheat.calculations.common import validator
from aiida_mctheat.core import SettingsError
from aiida_mctheat.data import to_crystal
from aiida_mctheat.pipeline.plan import WITH_A_CELL, check_pressures, pressure_label
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.workflows.base import StepsWorkChain, loop
from aiida_mctheat.workflows.conductivity import PER_RESULT, ConductivityWorkChain, validate_inputs
from aiida_mctheat.workflows.failures import why_failed
from aiida_mctheat.workflows.inputs import Inputs, namespaces_of, plan_of


def check_series(inputs: Inputs, pressures: Sequence[float]) -> None:
    """Raise `SettingsError` unless the cell is free to follow each pressure."""
    if "force_constants" in inputs:
        raise SettingsError("given force constants hold at one pressure, so they take no `pressures`")
    check_pressures(pressures, plan_of(inputs), standard_crystal(to_crystal(inputs["structure"])))


@calcfunction
def at_pressure(parameters: orm.Dict, pressure: orm.Float) -> orm.Dict:
    """The settings of a step, with a pressure in GPa."""
    return orm.Dict({**parameters.get_dict(), "pressure": pressure.value})


@calcfunction
def split_pressures(pressures: orm.List) -> dict[str, orm.Float]:
    """One node for each pressure."""
    return {pressure_label(value): orm.Float(value) for value in pressures.get_list()}


@calcfunction
def join_results(**results: orm.List) -> orm.List:
    """The results in order of pressure, and then of temperature."""
    rows = [row for node in results.values() for row in node.get_list()]
    return orm.List(sorted(rows, key=lambda row: (row["applied_pressure"], row["temperature"])))


class PressuresWorkChain(StepsWorkChain):
    """Run `ConductivityWorkChain`, with any training, at one pressure after another. Finished ones outlive the rest."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(ConductivityWorkChain, exclude=("metadata", "clean_workdir"))
        spec.input("pressures", valid_type=orm.List, serializer=orm.to_aiida_type, help="GPa, hydrostatic.")
        validate_series = validator(lambda inputs: check_series(inputs, inputs["pressures"].get_list()))
        spec.inputs.validator = lambda inputs, port: validate_inputs(inputs, port) or validate_series(inputs, port)
        spec.outline(cls.set_up, loop(cls.some_wait)(cls.run_pressure), cls.gather)
        for name, kind in PER_RESULT.items():
            spec.output_namespace(name, valid_type=kind, dynamic=True, required=False, help="As P_5.T_300.")
        spec.output("results", valid_type=orm.List, required=False, help="For each finished pressure and temperature.")
        spec.exit_code(403, "ERROR_SOME_PRESSURES_FAILED", message="{message}", invalidates_cache=True)

    @classmethod
    def get_builder_from(cls, conductivity: ProcessBuilder, pressures: Sequence[float]) -> ProcessBuilder:
        """A builder with the inputs of one of `ConductivityWorkChain`, for some pressures in GPa."""
        check_series(conductivity, pressures)
        builder: Any = cls.get_builder()
        _fill(builder, conductivity._inputs(prune=True))
        builder.pressures = orm.List([float(value) for value in pressures])
        return builder

    def set_up(self) -> None:
        self.ctx.waiting = sorted(split_pressures(self.inputs.pressures).values(), key=lambda node: node.value)

    def some_wait(self) -> bool:
        return bool(self.ctx.waiting)

    def run_pressure(self) -> Any:
        pressure, inputs = self.ctx.waiting.pop(0), _copied(self.exposed_inputs(ConductivityWorkChain))
        for step, namespace in namespaces_of(inputs).items():
            if step in WITH_A_CELL:
                namespace["parameters"] = at_pressure(namespace["parameters"], pressure)
        label = pressure_label(pressure.value)
        node = self.submit(ConductivityWorkChain, **inputs, metadata={"call_link_label": label})
        self.report(f"{pressure.value:g} GPa started as {node.process_label}<{node.pk}>")
        return ToContext(**{label: node})

    def gather(self) -> Any:
        results, failures = {}, []
        for pressure in sorted(self.inputs.pressures.get_list()):
            node = self.ctx[label := pressure_label(pressure)]
            for name in (name for name in PER_RESULT if name in node.outputs):
                self.out_many({f"{name}.{label}.{key}": output for key, output in node.outputs[name].items()})
            if "results" in node.outputs:
                results[label] = node.outputs.results
            if not node.is_finished_ok:
                failures.append(f"at {pressure:g} GPa, {why_failed(node)}")
        if results:
            self.out("results", join_results(**results))
        return self.exit_codes.ERROR_SOME_PRESSURES_FAILED.format(message="; ".join(failures)) if failures else None


def _fill(namespace: Any, inputs: Mapping[str, Any]) -> None:
    """Set a builder's ports one by one. A whole namespace, as that of a training's job, would lose its defaults."""
    for key, value in inputs.items():
        if isinstance(namespace.get(key), ProcessBuilderNamespace):
            _fill(namespace[key], value)
        else:
            namespace[key] = value


def _copied(inputs: Any) -> Any:
    """Namespaces as dictionaries that may be changed, with the same nodes."""
    return {key: _copied(value) for key, value in inputs.items()} if isinstance(inputs, Mapping) else inputs
