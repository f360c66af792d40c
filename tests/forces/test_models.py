"""Machine-learned models by file and by name."""

import hashlib
import importlib.util
import json
import shutil

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk
from conftest import EXAMPLES
from sources import sample, write_nep

from aiida_mctheat.core.errors import FormatError, MissingElementError, MissingExecutableError, SettingsError
from aiida_mctheat.data import ReferenceData
from aiida_mctheat.forces.calculators import AseSource
from aiida_mctheat.forces.licences import licence_warnings
from aiida_mctheat.forces.models import ModelSource


def check(path, elements):
    source, files = ModelSource.of(path)
    source.check(elements, lambda name, size: files[name].read_bytes()[:size])


def test_a_nep_file_gives_forces_and_its_hash(tmp_path):
    source, files = ModelSource.of(path := write_nep(tmp_path / "any name"))
    for name, each in files.items():
        shutil.copyfile(each, tmp_path / name)
    evaluator, labels = source.open(tmp_path, ["Si"]), []
    for shift in (0.099, 0.101):
        atoms = bulk("Si")
        atoms.positions[0, 1] += shift
        labels.append(evaluator.label(atoms))
    slope = (labels[0].energy - labels[1].energy) / 0.002
    assert abs(slope) > 1e-5
    assert np.mean([each.forces[0, 1] for each in labels]) == pytest.approx(slope, rel=1e-3)
    assert source.sha256 == evaluator.provenance["weights_sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_elements_are_known_without_the_package(tmp_path):
    (tmp_path / "a.nqx").write_bytes(json.dumps({"atomic_numbers": [8, 12]}).encode() + b"\n\xff\x00")
    check(tmp_path / "a.nqx", ["Mg", "O"])
    for model, element in ((tmp_path / "a.nqx", "Si"), (write_nep(tmp_path / "nep.txt"), "Ge"), ("MACE", "Cf")):
        with pytest.raises(MissingElementError, match=f"lacks {element}"):
            check(model, [element])


@pytest.mark.parametrize(
    ("name", "content"), [("a.nqx", b"{"), ("a.txt", b"nep4 2 Si"), ("a.txt", b"nep4_dipole 1 Si"), ("a.bin", b"")]
)
def test_a_file_that_is_no_potential_is_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FormatError, match=name[:1]):
        check(tmp_path / name, ["Si"])


def test_an_unknown_name_and_a_missing_package_are_told(monkeypatch):
    with pytest.raises(SettingsError, match=r"neither a file nor one of .*7net-0"):
        ModelSource.of("absent.nqx")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MissingExecutableError, match=r"pip install sevenn$"):
        ModelSource.of("sevennet")[0].require_package()


def test_options_are_those_of_the_family(aiida_profile):
    node = ReferenceData.from_ml_model("7net-mf-ompa", fidelity="mpa", device="cuda").store()
    assert orm.load_node(node.pk).get_settings().options == {"modal": "mpa", "device": "cuda"}
    assert "options" not in ReferenceData.from_ml_model("7net-0").base.attributes.all  # so older nodes are the same
    with pytest.raises(SettingsError, match="sevennet has no option 'head', only device, modal"):
        ModelSource.of("7net-0", {"head": "mpa"})
    for name, value, words in ("device", 0, "such as cuda:0"), ("use_kernel", "no", "true or false"):
        with pytest.raises(SettingsError, match=f"'{name}' must be .*{words}"):
            ModelSource.of("nequix", {name: value})


@pytest.mark.parametrize(
    ("words", "restricted"),
    [
        (["mace"], "MACE-OMAT-0"),
        (["mace-mh-1"], "MACE-MH"),
        (["mace-matpes-r2scan-0"], "MACE-MATPES"),
        (["mace-mpa-0"], None),
        (["7net-omat"], None),
        (["nequix-omat-1"], None),
        (["mace.calculators.mace_mp", "medium-omat-0"], "MACE-OMAT-0"),
        (["mace.calculators.mace_mp", "medium"], None),
        (["mace.calculators.MACECalculator", "models/MACE-OFF23_small.model"], "MACE-OFF"),
        (["fairchem.core.FAIRChemCalculator.from_model_checkpoint", "uma-s-1p1"], "UMA"),
        (["tensorpotential.calculator.grace_fm", "GRACE-2L-OAM"], "GRACE"),
        (["ase.calculators.eam.EAM", "/home/grace/puma-s-1.eam"], None),
    ],
)
def test_which_licences_are_told(words, restricted):
    source = AseSource(calculator=words[0], arguments={"model": words[1]}) if words[1:] else ModelSource.of(*words)[0]
    assert [text.split()[2] for text in licence_warnings(source)] == ([restricted] if restricted else [])


def test_a_calculator_from_a_class_method_and_its_licence_reach_the_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "made.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class Model(EMT):\n"
        "    load = classmethod(lambda cls, name: print('Loading') or cls())\n"
    )
    samples = sample(bulk("Cu"), AseSource(calculator="made.Model.load", arguments={"name": "uma-s-1"}))
    assert any("FAIR Chemistry License" in text for text in samples.warnings)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("ase.calculators.emt.EMT.absent", "has no attribute 'absent'"),
        ("absent.module.Model.load", "No module named 'absent"),
        ("needy.Model.load", "No module named 'its_requirement'"),
        ("collections:OrderedDict", "OrderedDict, which is no ASE calculator"),
    ],
)
def test_a_calculator_that_cannot_be_made_is_told_why(tmp_path, monkeypatch, path, words):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "needy.py").write_text("import its_requirement")
    with pytest.raises(SettingsError, match=words):
        AseSource(calculator=path).open(tmp_path, ["Cu"])


@pytest.mark.long
def test_a_missing_element_is_refused_before_any_job(mctheat, tmp_path):
    words = EXAMPLES / "structures" / "Ar.vasp", "--temperatures", 30, "--model", write_nep(tmp_path / "nep.txt")
    errors = mctheat("run", *words, status=1).stderr
    assert "lacks Ar" in errors
    assert "started" not in errors
