"""The work chains on fabricated jobs, and their refusals before any job."""

import json

import models
import pytest
from aiida import orm
from aiida.common.links import LinkType
from aiida.engine import ProcessState, run_get_node
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from conftest import EXAMPLES

from aiida_mctheat import api
from aiida_mctheat.cli.options import _assignments
from aiida_mctheat.data import ConductivityData, ForceConstantsData, PotentialData, ReferenceData
from aiida_mctheat.pipeline.plan import temperature_label
from aiida_mctheat.workflows.driver import PipelineWorkChain
from aiida_mctheat.workflows.inputs import plan_of

SILICON = EXAMPLES / "structures" / "Si.vasp", "--pair-style", "sw", "--pair-coeff", "* * Si.sw Si"
EMT = "ase.calculators.emt.EMT"
CONDUCTIVITY = WorkflowFactory("mctheat.conductivity")


def ended(status, message=None, **outputs):
    """A work chain as if it had run, with outputs by their flat link labels."""
    node = orm.WorkChainNode()
    node.set_process_state(ProcessState.FINISHED)
    node.set_exit_status(status)
    node.set_exit_message(message)
    node.store()
    for label, output in outputs.items():
        output.store().base.links.add_incoming(node, LinkType.RETURN, label)
    return node


@pytest.mark.filterwarnings("ignore:GaP has no Born charges", "ignore:the lowest frequency on the mesh")
@pytest.mark.parametrize(("temperatures", "status"), [([300, 77.5], 0), ([300, 77.5, 900], 401), ([900], 402)])
def test_a_chain_that_has_lost_its_script_goes_on_and_passes_failures_up(
    code, monkeypatch, tmp_path, temperatures, status
):
    """A job of κ fails if 900 K is among its temperatures. Each step begins as after a restart of the daemon."""
    constants, started = models.zincblende(orders=(2, 3)).force_constants(), []
    settings = {"mesh": [3, 3, 3], "sigma": 1}

    def node_at(temperature):
        result = api.compute_conductivity(constants, api.KappaSettings(temperature=temperature, **settings))
        api.write_conductivity(tmp_path / "kappa.h5", result)
        return ConductivityData.from_file(tmp_path / "kappa.h5")

    def start(chain, kind, step, temperature, further_temperatures=(), **inputs):
        assert inputs["parameters"].pk == chain.inputs.kappa.parameters.pk
        assert temperature.creator.process_label == "split_temperatures"
        started.append([temperature.value, *further_temperatures])
        if 900 in started[-1]:
            return ended(330, "it is unstable")
        further = {f"further__{temperature_label(each)}": node_at(each) for each in further_temperatures}
        return ended(0, conductivity=node_at(temperature.value), **further)

    monkeypatch.setattr(PipelineWorkChain, "start", start)
    monkeypatch.setattr(PipelineWorkChain, "_progression", property(PipelineWorkChain._progression.func))
    builder = CONDUCTIVITY.get_builder_from_protocol(
        mctheat_code=code("mctheat"),
        force_constants=ForceConstantsData.from_force_constants(constants),
        temperatures=temperatures,
        overrides={"kappa": settings},
    )
    outputs, node = run_get_node(builder)
    assert node.exit_status == status
    assert started == {0: [[77.5, 300]], 401: [[77.5, 300, 900], [77.5], [300], [900]], 402: [[900]]}[status]
    assert [row["temperature"] for row in outputs.get("results", ())] == sorted(set(temperatures) - {900})
    assert len(outputs["force_constants"]) == len(temperatures)
    if status:
        assert node.exit_message.startswith("900 K failed in kappa <")
        assert 330 in {child.exit_status for child in node.called}
    del builder.force_constants
    with pytest.raises(ValueError, match="give either `potential`"):
        run_get_node(builder)


def test_what_is_final_outlives_a_chain_that_raises_in_its_next_job(code, monkeypatch):
    def start(chain, *arguments, **inputs):
        raise RuntimeError("the disk is full")

    monkeypatch.setattr(PipelineWorkChain, "start", start)
    constants = ForceConstantsData.from_force_constants(models.zincblende(orders=(2, 3)).force_constants())
    given = {"mctheat_code": code("mctheat"), "force_constants": constants, "temperatures": [300]}
    outputs, node = run_get_node(CONDUCTIVITY.get_builder_from_protocol(**given))
    assert (node.exit_status, node.exit_message) == (402, "300 K failed in RuntimeError: the disk is full")
    assert outputs["force_constants"]["T_300"].pk == constants.pk


def test_a_builder_needs_no_none_and_takes_atoms(code):
    mctheat, forces = code("mctheat"), ReferenceData.from_ase(EMT)
    old = CONDUCTIVITY.get_builder_from_protocol(
        None, mctheat, orm.StructureData(ase=bulk("Cu")), None, [300], forces=forces
    )
    new = CONDUCTIVITY.get_builder_from_protocol(
        mctheat_code=mctheat, structure=bulk("Cu"), forces=forces, temperatures=[300]
    )
    assert plan_of(new) == plan_of(old)
    assert plan_of(new).sampler.sampler == "canonical"
    for missing, words in (("mctheat_code", "give the `mctheat_code`"), ("temperatures", "one or more positive")):
        given = {"mctheat_code": mctheat, "structure": bulk("Cu"), "forces": forces, "temperatures": [300]}
        del given[missing]
        with pytest.raises(api.MctheatError, match=words):
            CONDUCTIVITY.get_builder_from_protocol(**given)


def test_pressures_keep_the_jobs_of_a_training(code):
    arguments = code("lmp"), code("mctheat"), bulk("Cu"), None, [300], "fast", None, {"max_wallclock_seconds": 1234}
    one = CONDUCTIVITY.get_builder_from_protocol(*arguments, reference=ReferenceData.from_ase(EMT))
    several = WorkflowFactory("mctheat.pressures").get_builder_from(one, [0, 10])
    assert several._inputs(prune=True) == one._inputs(prune=True) | {"pressures": several.pressures}
    assert several.training.explore.metadata.options.max_wallclock_seconds == 1234


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--lammps", "/nowhere/lmp"), "'/nowhere/lmp' is missing"),
        (("--set", "kappa.smearing=1"), "unknown setting 'smearing'"),
        (("--lammps", "lmp", "--computer", "cluster"), "--lammps is for this machine"),
        (("--set", "fit.cutoffs=12"), "too long for the supercell"),
        (("--temperatures", "300,-5"), "positive"),
        (("--pair-coeff", "* * absent.sw Si"), "absent.sw"),
        (("--profile", "absent"), "'absent' cannot be opened"),
        (("--pressures", "0,5", "--cell", "fixed"), "a fixed cell takes no"),
        (("--pressures", "0,5", "--set", "md.pressure=2"), "either the pressures"),
        (("--set", "kappa.mesh=999,999,999"), "use a coarser 'mesh'"),
    ],
)
def test_bad_input_is_refused_before_any_job(in_profile, words, message):
    before = orm.QueryBuilder().append(orm.ProcessNode).count()
    assert message in in_profile("run", *SILICON, "--protocol", "fast", "--temperatures", 300, *words, status=1).stderr
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == before


def test_a_fit_that_is_too_large_is_refused_before_any_job(in_profile, tmp_path):
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.15, seed=1)
    atoms.write(tmp_path / "rattled.vasp")
    words = "--protocol", "fast", "--temperatures", 300, "--set", "fit.cutoffs=6,6,5", "--set", "fit.solver=dense"
    assert "a fit of" in in_profile("run", "rattled.vasp", *SILICON[1:], *words, status=1).stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "words", [("--lammps-command", "kspace_style ewald 1e-5"), ("--charge", "Si=0"), ("--pair-coeff", "* * Si.sw Si")]
)
def test_a_part_of_a_potential_beside_a_whole_one_is_refused(in_profile, words):
    done = in_profile("run", SILICON[0], "--temperatures", 300, "--potential", "exported", *words, status=1)
    assert f"{words[0]} would have no effect beside --potential" in done.stderr


def test_values_may_be_written_as_in_python():
    words = "a=False", "b=None", "c=.5", "d=1.,2", "e=7net-0", "f=true"
    assert _assignments(None, None, words) == {"a": False, "b": None, "c": 0.5, "d": [1, 2], "e": "7net-0", "f": True}


def test_a_setting_of_another_command_gets_a_warning(in_profile):
    words = "--temperatures", 300, "--set", "kappa.thickness=3"
    assert "--set kappa.thickness has no effect" in in_profile("green-kubo", *SILICON, *words, status=1).stderr


@pytest.mark.long
def test_a_dry_run_foretells_every_step_and_runs_no_job(in_profile, tmp_path):
    before = orm.QueryBuilder().append(orm.ProcessNode).count()
    small = "md.supercell=3,3,3", "explore.supercell=2,2,2", "kappa.mesh=3,3,3"
    words = "--protocol", "fast", *(word for each in small for word in ("--set", each)), "--dry-run", "--json", "-"
    steps = json.loads(in_profile("run", *SILICON, "--temperatures", "300,600", "--train", "pod", *words).stdout)[
        "steps"
    ]
    jobs = {"label": 5, "model": 5, "explore": 8, "npt": 2, "nvt": 2, "fit": 2, "correction": 2, "kappa": 2}
    assert {step["step"]: step["jobs"] for step in steps} == jobs
    assert all(step["seconds"] > 0 and 1e7 < step["memory"] < 2e9 for step in steps)

    PotentialData.from_lammps("sw", "* * Si.sw Si").to_folder(tmp_path / "given")
    done = in_profile("run", *SILICON, "--temperatures", 300, "--potential", "given", "--sampler", "stochastic", *words)
    assert [step["step"] for step in json.loads(done.stdout)["steps"]] == ["sample", "correction", "fit", "kappa"]
    assert orm.QueryBuilder().append(orm.ProcessNode).count() == before
