"""κ from molecular dynamics alone: AEMD, and Green–Kubo."""

from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ProcessBuilder, ToContext, calcfunction

from aiida_mctheat.calculations.common import define_parameters, define_temperature, validator
from aiida_mctheat.calculations.md import HeatCalculation, MdCalculation
from aiida_mctheat.core import SettingsError
from aiida_mctheat.data import PotentialData, to_crystal
from aiida_mctheat.md_transport.runs import check_run, combine, plan_runs
from aiida_mctheat.md_transport.settings import HeatSettings, SeriesSettings
from aiida_mctheat.protocols.cells import standard_crystal
from aiida_mctheat.protocols.check import Steps
from aiida_mctheat.protocols.choose import choose_heat
from aiida_mctheat.protocols.presets import DEFAULT_PROTOCOL
from aiida_mctheat.workflows import base
from aiida_mctheat.workflows.driver import primitive_structure
from aiida_mctheat.workflows.failures import pass_failure_on, why_failed
from aiida_mctheat.workflows.restart import HeatRunWorkChain, MdWorkChain


@calcfunction
def combine_runs(
    structure: orm.StructureData, temperature: orm.Float, method: orm.Str, npt: orm.Dict | None = None, **runs: Any
) -> orm.Dict:
    """κ and its error, from each run's `results` and `signal`, with their warnings and those of `npt`."""
    summaries = [runs[key]["results"].get_dict() for key in sorted(runs)]
    signals = [dict(runs[key]["signal"].get_iterarrays()) for key in sorted(runs)]
    results = combine(method.value, summaries, signals)
    if npt:
        results["warnings"] += [f"npt: {text}" for text in npt["warnings"]]
    known = {"method": method.value, "temperature": temperature.value, "formula": to_crystal(structure).formula}
    return orm.Dict({**results, **known, "runs": len(runs)})


class _HeatWorkChain(base.StepsWorkChain):
    METHOD: ClassVar[str]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=orm.StructureData, help="Any cell of the crystal.")
        spec.input("potential", valid_type=PotentialData)
        define_temperature(spec)
        define_parameters(spec, lambda values: SeriesSettings(**values))
        base.define_count(spec, "max_concurrent", "Runs at once, for a computer without a queue. All by default.")
        optional, chosen = {**base.OPTIONAL, "help": "Without it, the structure is kept."}, base.SET_BY_THE_CHAIN
        spec.expose_inputs(MdCalculation, namespace="npt", exclude=chosen, namespace_options=optional)
        spec.expose_inputs(HeatCalculation, namespace="run", exclude=chosen)
        spec.inputs["run"]["parameters"].validator = None  # they lack the supercell
        spec.inputs.validator = validator(cls.check_inputs)
        npt, runs = base.when(cls.has_npt)(cls.find_cell, cls.take_cell), base.loop(cls.some_wait)(cls.start_runs)
        spec.outline(cls.set_up, npt, runs, cls.gather)
        spec.output("results", valid_type=orm.Dict, help="κ, its error, and for AEMD κ(L) and the extrapolation.")

    @classmethod
    def _plan(cls, inputs: Any) -> dict[str, dict[str, Any]]:
        crystal, shared = standard_crystal(to_crystal(inputs["structure"])), inputs["run"]["parameters"].get_dict()
        if shared.get("method") != cls.METHOD or "supercell" in shared or "duration" not in shared:
            raise SettingsError(f"the run needs the 'method' {cls.METHOD!r} and a 'duration', and no 'supercell'")
        return plan_runs(crystal, SeriesSettings(**inputs["parameters"].get_dict()), shared)

    @classmethod
    def check_inputs(cls, inputs: Any) -> None:
        """Raise our errors unless the structure, the potential and the settings go together."""
        potential = inputs["potential"].get_potential()
        potential.check(to_crystal(inputs["structure"]))
        for values in cls._plan(inputs).values():
            check_run(potential, HeatSettings(**values), inputs["temperature"].value)

    @classmethod
    def get_builder_from_protocol(
        cls,
        lammps_code: base.Code,
        structure: orm.StructureData,
        potential: PotentialData,
        temperature: float,
        protocol: str = DEFAULT_PROTOCOL,
        overrides: Steps | None = None,
        options: base.Options = None,
    ) -> ProcessBuilder:
        """A builder whose NPT step is that of the main workflow.

        The arguments are those of `ConductivityWorkChain`'s, for one `temperature` in K. `overrides` has the settings
        of `series`, `run` and `npt` (or `md`).
        """
        settings = choose_heat(to_crystal(structure), cls.METHOD, protocol, overrides)
        builder: Any = cls.get_builder()
        builder.update(structure=structure, potential=potential, temperature=orm.Float(temperature))
        builder.parameters = orm.Dict(settings["series"])
        for step in ("npt", "run"):
            base.fill_step(builder[step], lammps_code, settings[step], options)
        cls.check_inputs(builder)
        return builder

    @property
    def _system(self) -> dict[str, Any]:
        return {"structure": self.ctx.structure, **self.given("potential", "temperature")}

    def set_up(self) -> None:
        self.ctx.structure = primitive_structure(self.inputs.structure)
        self.ctx.labels = list(self._plan(self.inputs))

    def has_npt(self) -> bool:
        return "parameters" in self.inputs.get("npt", {})

    def find_cell(self) -> Any:
        return ToContext(npt=self.start(MdWorkChain, "npt", **self._system))

    def take_cell(self) -> Any:
        if not self.ctx.npt.is_finished_ok:
            return pass_failure_on(self, "npt", self.ctx.npt)
        self.ctx.structure = self.ctx.npt.outputs.structure
        return None

    def some_wait(self) -> bool:
        return self.ctx.labels[-1] not in self.ctx

    def start_runs(self) -> None:
        plan, waiting = self._plan(self.inputs), [label for label in self.ctx.labels if label not in self.ctx]
        for label in waiting[: self.inputs.max_concurrent.value if "max_concurrent" in self.inputs else None]:
            node = self.start(HeatRunWorkChain, "run", label, parameters=plan[label], **self._system)
            self.to_context(**{label: node})
            self.report(f"{self.inputs.temperature.value:g} K: {self.METHOD} {label} started")

    def gather(self) -> Any:
        nodes = {label: self.ctx[label] for label in self.ctx.labels}
        failed = [node for node in nodes.values() if not node.is_finished_ok]
        finished = {label: node.outputs for label, node in nodes.items() if node.is_finished_ok}
        runs: dict[str, Any] = {key: {"results": out.results, "signal": out.signal} for key, out in finished.items()}
        if runs:  # finished runs outlive the rest
            if self.has_npt():
                runs["npt"] = self.ctx.npt.outputs.results
            self.out("results", combine_runs(self.ctx.structure, self.inputs.temperature, orm.Str(self.METHOD), **runs))
        for node in failed[1:]:
            self.report(f"run <{node.pk}> failed too: {why_failed(node)}")
        return pass_failure_on(self, "run", failed[0]) if failed else None


class AemdWorkChain(_HeatWorkChain):
    """NPT for the cell, the approach to equilibrium in boxes of several lengths side by side, and their limit."""

    METHOD = "aemd"


class GreenKuboWorkChain(_HeatWorkChain):
    """NPT for the cell, and then independent runs at equilibrium side by side. For pair potentials only."""

    METHOD = "green_kubo"
