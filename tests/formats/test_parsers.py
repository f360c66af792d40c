"""Seeded properties of every text parser of ours: no harmless change alters the result, and no damage passes."""

import gzip
import lzma
import re
import shutil
from dataclasses import replace

import foreign_files
import models
import numpy as np
import pytest
from tdep_folder import write_tdep

from aiida_mctheat import api
from aiida_mctheat.core.errors import FormatError

pytestmark = pytest.mark.filterwarnings(
    "ignore:the Born charges missed the crystal's symmetry", "ignore:the set of the phonon supercell is not used"
)
MODEL = replace(models.zincblende(), cutoff=2.5)
SAMPLES = MODEL.samples(np.diag([2, 2, 2]), 3)
NUMBER = re.compile(r"(?<![\w.(:,+-])(?<!version=\")[-+]?\d+\.\d+([eE][-+]?\d+)?")


def polar():
    constants = models.polar(MODEL)
    crystal = replace(constants.crystal, mass_variances=np.array([1e-4, 2e-4]))
    return replace(constants, crystal=crystal, dipoles=replace(constants.dipoles, split=2.0))


def of_constants(folder):
    found = api.read_force_constants(folder)
    dipoles = [found.dipoles.charges, found.dipoles.dielectric, found.dipoles.split] if found.dipoles else []
    return [*vars(found.crystal).values(), *dipoles, *(term.values for term in found.terms.values())]


def of_samples(folder):
    found = api.read_samples(folder)
    return [*vars(found.supercell.unit).values(), *foreign_files.arrays(found), found.born and found.born.charges]


def tdep_frames(folder):
    write_tdep(folder / "all", SAMPLES, MODEL.force_constants())
    for name in ("ucposcar", "ssposcar", "meta", "positions", "forces"):
        (folder / "all" / f"infile.{name}").rename(folder / f"infile.{name}")
    shutil.rmtree(folder / "all")
    np.savetxt(folder / "infile.lotosplitting", np.vstack([3 * np.eye(3), np.eye(3), -np.eye(3)]))


def phonopy_text(folder):
    foreign_files.write_phonopy(folder, replace(MODEL, orders=(2,)), "compact")
    np.savetxt(folder / "BORN", np.array([3, 1, -1])[:, None] * np.eye(3).ravel(), header="2", comments="")


def trajectory(name, write):
    def make(folder):
        write(folder / name, foreign_files.images(SAMPLES))
        MODEL.crystal.to_atoms().write(folder / "POSCAR")

    return make


SOURCES = {
    "tdep constants": (lambda folder: api.export_force_constants(folder, polar(), "tdep"), of_constants),
    "tdep frames": (tdep_frames, of_samples),
    "shengbte": (lambda folder: api.export_force_constants(folder, MODEL.force_constants(), "shengbte"), of_constants),
    "espresso": (
        lambda folder: foreign_files.write_espresso(folder / "espresso.ifc2", polar(), (2, 2, 2)),
        of_constants,
    ),
    "phonopy constants": (phonopy_text, of_constants),
    "phonopy sets": (lambda folder: foreign_files.write_phonopy(folder, MODEL, "sets"), of_samples),
    "phono3py sets": (lambda folder: foreign_files.write_phono3py(folder, MODEL, False), of_samples),
    "extxyz": (trajectory("run.extxyz", foreign_files.write_ase), of_samples),
    "dump": (trajectory("run.dump", foreign_files.write_dump), of_samples),
    "vasprun": (trajectory("vasprun.xml", foreign_files.write_vasprun), of_samples),
}


@pytest.fixture(scope="module", params=SOURCES)
def source(request, tmp_path_factory):
    """The text of each file, a function from such texts to what is read, and what is read from these."""
    make, read = SOURCES[request.param]
    make(folder := tmp_path_factory.mktemp("clean"))

    def parse(files):
        folder = tmp_path_factory.mktemp("changed")
        for name, data in files.items():
            (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return np.concatenate([np.ravel(part) for part in read(folder) if part is not None])

    files = {path.name: path.read_text() for path in sorted(folder.iterdir())}
    return files, parse, parse(files)


def retype(name, text, rng):
    """The same file, as another editor, compiler or person would have left it."""
    marked = name.endswith((".yaml", ".xml"))
    if rng.random() < 0.6:
        text = NUMBER.sub(lambda found: f"{float(found[0]):.16E}".replace("E", rng.choice(["D", "d", "e"])), text)
    if not marked and rng.random() < 0.6:
        text = rng.choice([str.upper, str.lower])(text)
    if rng.random() < 0.6:
        text = re.sub(r"(?<=\S) (?= *[-\d])", "\t", text)
    extras = ["", " \t"] + ["# a comment, ångström", "  # 1 2 3"] * (not name.endswith(".xml"))
    lines = text.splitlines()
    for place in sorted(rng.integers(1, len(lines) + 1, 6), reverse=True):
        lines.insert(place, rng.choice(extras))
    data = (rng.choice(["", "\ufeff"]) + rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n"])).encode()
    suffix, pack = [("", bytes), (".gz", gzip.compress), (".xz", lambda data: lzma.compress(data, preset=0))][
        rng.integers(3)
    ]
    return rng.choice([str, str.upper, str.lower])(name) + suffix, pack(data)


@pytest.mark.parametrize("seed", range(5))
def test_harmless_changes_give_the_clean_result(source, seed):
    (files, parse, clean), rng = source, np.random.default_rng(seed)
    np.testing.assert_allclose(parse(dict(retype(*file, rng) for file in files.items())), clean, atol=1e-12)


def cut(text, rng):
    lines = text.splitlines(keepends=True)
    return "".join(lines[: rng.integers(len(lines))])


def drop(text, rng):
    lines = text.splitlines(keepends=True)
    # Without an optional setting, a file is another valid one.
    del lines[
        rng.choice([at for at, line in enumerate(lines) if not re.search("isotopes|factor|mass:|unit|length", line)])
    ]
    return "".join(lines)


def garble(text, rng):
    found = list(re.finditer(r"(?<![\w.])-?\d[\d.]*([eE][-+]?\d+)?", text))
    chosen = found[rng.integers(len(found))]
    return text[: chosen.start()] + rng.choice(["NaN", "********", "1.2.3", "", "1e999"]) + text[chosen.end() :]


@pytest.mark.parametrize("damage", [cut, drop, garble])
@pytest.mark.filterwarnings("ignore:FORCES_FC2 is not used")
@pytest.mark.filterwarnings("ignore:POSCAR has no line of elements")
def test_damage_is_named_or_does_not_matter(source, damage):
    (files, parse, clean), rng = source, np.random.default_rng(0)
    refused = 0
    for name in [*files] * -(-12 // len(files)):
        text = damage(files[name], rng)
        try:
            found = parse({**files, name: text})
        except FormatError as error:
            refused += 1
            assert "changed" in str(error)  # the path
            continue
        # A trajectory or a set may end after any whole frame, and a file of pairs before its polar block.
        if not (damage is cut and len(found) < len(clean)):
            np.testing.assert_allclose(found, clean, atol=1e-7, err_msg=name)
    assert refused >= 4


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.extxyz", '999999999999\nLattice="1 0 0 0 1 0 0 0 1"\n'),
        ("a.dump", "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n999999999999\n"),
        ("POSCAR", "x\n1\n1 0 0\n0 1 0\n0 0 1\nSi\n999999999999\nDirect\n"),
        ("vasprun.xml", '<!DOCTYPE a [<!ENTITY b "c">]><modeling>&b;</modeling>'),
    ],
)
def test_absurd_headers_are_refused_at_once(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(FormatError, match=rf"{name}, line \d"):
        (api.read_structure if name == "POSCAR" else api.read_samples)(tmp_path / name)
