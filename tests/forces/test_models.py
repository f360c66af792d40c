"""Machine-learned models by file and by name."""

import hashlib
import importlib.util
import json
import shutil

import numpy as np
import pytest
from ase.build import bulk
from conftest import EXAMPLES
from sources import write_nep

from aiida_mctheat.core.errors import FormatError, MissingElementError, MissingExecutableError, SettingsError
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


def test_a_missing_element_is_refused_before_any_job(mctheat, tmp_path):
    words = EXAMPLES / "structures" / "Ar.vasp", "--temperatures", 30, "--model", write_nep(tmp_path / "nep.txt")
    errors = mctheat("run", *words, status=1).stderr
    assert "lacks Ar" in errors
    assert "started" not in errors
