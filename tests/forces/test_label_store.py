"""Stored labels are taken again only while all that they depend on is the same."""

import importlib.metadata
import json
import os
import sys
from pathlib import Path

import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones
from fabricated import finished

from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.data.frames import FramesData
from aiida_mctheat.data.reference import ReferenceData
from aiida_mctheat.forces.calculators import AseSource
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.labels import evaluate, label_of, read_frames
from aiida_mctheat.forces.lammps.source import LammpsSource
from aiida_mctheat.forces.source import parse_source

CELLS = [bulk("Ar", a=length) for length in (5.2, 5.3, 5.4)]
UNIT_ENERGY = evaluate(CELLS[0], LennardJones(epsilon=1, sigma=3.4)).energy
MODULE = '''
from pathlib import Path

from ase.calculators.lj import LennardJones
from depth_helper import FACTOR


class Logged(LennardJones):
    def calculate(self, *arguments):
        with open(self.parameters.log, "a") as stream:
            stream.write("called\\n")
        super().calculate(*arguments)


def make(model, log="/dev/null"):
    """The model is a file with the depth, a list of them, a folder with one, or a file that names one."""
    path = Path(model[0] if isinstance(model, list) else model)
    text = (path / "inner" / "depth" if path.is_dir() else path).read_text()
    depth = Path(text).read_text() if "/" in text else text
    return Logged(epsilon=1 * FACTOR * float(depth), sigma=3.4, log=log)
'''


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A working folder with a model in it, and a calculator's source beside it."""
    files = {
        "code/my_model.py": MODULE,
        "code/depth_helper.py": "FACTOR = 1",
        "work/models/inner/depth": "0.01",
        "work/pointer.txt": "models/inner/depth",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.syspath_prepend(tmp_path / "code")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # To find who provides a module, all installed packages are read. That takes a second, and only these can.
    find = importlib.metadata.distributions
    monkeypatch.setattr(importlib.metadata, "distributions", lambda **by: find(**by or {"path": [tmp_path / "code"]}))
    yield tmp_path
    forget_modules()


def forget_modules():
    for name in ("my_model", "depth_helper"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def depth_and_reuse(model, **arguments):
    forget_modules()
    reference = AseSource(calculator="my_model.make", arguments={"model": model, **arguments})
    labeller = Labeller(reference, Path(), Path("store"), CELLS[0].get_chemical_symbols())
    return round(label_of(labeller.label(CELLS)[0]).energy / UNIT_ENERGY, 6), labeller.reused


def edit(path, old, new):
    """Keep the size and the time, as a copy from an archive may."""
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    "model", ["models/inner/depth", ["../work/models/inner/depth"], "models", "{}/work/models", "pointer.txt"]
)
def test_a_changed_model_gets_new_labels(home, model):
    model = model.format(home) if isinstance(model, str) else model
    assert depth_and_reuse(model) == (0.01, 0)
    edit(Path("models/inner/depth"), "0.01", "0.02")
    assert depth_and_reuse(model) == (0.02, 0)
    edit(Path("models/inner/depth"), "0.02", "0.01")
    Path("unrelated.txt").write_text("notes")
    assert depth_and_reuse(model) == (0.01, 3)


def test_changed_code_gets_new_labels(home):
    assert depth_and_reuse("models") == (0.01, 0)
    edit(home / "code/my_model.py", "1 * FACTOR", "2 * FACTOR")
    assert depth_and_reuse("models") == (0.02, 0)
    edit(home / "code/depth_helper.py", "1", "3")
    assert depth_and_reuse("models") == (0.06, 0)
    record = home / "code/helper-1.dist-info"
    record.mkdir()
    (record / "top_level.txt").write_text("depth_helper")
    for version, reused in (("1.0", 0), ("1.0", 3), ("1.1", 0)):
        (record / "METADATA").write_text(f"Name: helper\nVersion: {version}\n")
        assert depth_and_reuse("models") == (0.06, reused)


def test_a_log_that_the_calculator_writes_is_no_part_of_its_model(home):
    Path("calls.log").write_text("from another day\n")
    assert [depth_and_reuse("models", log="calls.log")[1] for _ in range(2)] == [0, 3]


def test_a_changed_file_of_a_pair_style_gets_new_labels(home):
    reference = LammpsSource(
        potential={"pair_style": "lj/cut 6", "pair_coeff": ["* * 0.01 3.4"], "commands": ["include models/more"]}
    )
    energies = []
    for depth in (0.01, 0.02):
        Path("models/more").write_text(f"pair_coeff * * {depth} 3.4\n")
        energies.append(
            label_of(Labeller(reference, Path(), Path("store"), CELLS[0].get_chemical_symbols()).label(CELLS)[0]).energy
        )
    assert energies[1] == pytest.approx(2 * energies[0])


def test_the_command_needs_no_method_and_sees_a_subfolder(home, mctheat):
    CELLS[0].write(home / "cells.extxyz")
    (home / "mine.json").write_text(json.dumps({"calculator": "my_model.make", "arguments": {"model": "work/models"}}))
    for depth in (0.01, 0.02):
        Path("models/inner/depth").write_text(str(depth))
        forget_modules()
        mctheat("label", "cells.extxyz", "--settings", "mine.json", "--output", "out.xyz")
        assert label_of(read_frames(home / "out.xyz", True)[0]).energy == pytest.approx(depth * UNIT_ENERGY)
    with pytest.raises(SettingsError, match="'method' must be"):
        parse_source({"calculator": "a.B", "pseudopotentials": {}})


def test_each_label_reports_its_progress(home):
    ticks = []
    reference = AseSource(calculator="ase.calculators.lj.LennardJones")
    Labeller(reference, Path(), Path("store"), ["Ar"], progress=lambda *tick: ticks.append(tick)).label(CELLS)
    assert [tick for tick in ticks if tick[0] == "labels"] == [("labels", done, 3) for done in range(4)]


def test_a_node_holds_what_its_arguments_name_and_its_hash_covers_the_rest(home, code):
    def node(model, files=()):
        return ReferenceData.from_ase("my_model.make", {"model": model}, files).store()

    def hashes():
        models = "models", "pointer.txt", str(home / "work/models"), "../work/models"
        return [node(model).base.caching.compute_hash() for model in models]

    before, staged = hashes(), [node("pointer.txt"), node(str(home / "work/models"), [home / "work/models"])]
    assert hashes() == before
    Path("models/inner/depth").write_text("0.02")
    changed = hashes()
    edit(home / "code/depth_helper.py", "= 1", "=+1")
    assert all(len(set(states)) == 3 for states in zip(before, changed, hashes(), strict=True))

    for reference in staged:  # they have the model as it was
        frames = FramesData.from_atoms(CELLS[:1], labelled=False)
        outputs = finished("label", code=code("mctheat"), frames=frames, reference=reference).outputs
        assert label_of(outputs["labels"].get_atoms()[0]).energy == pytest.approx(0.01 * UNIT_ENERGY)
