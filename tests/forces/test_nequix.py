"""Our evaluation of Nequix models, against identities and against their own package."""

import hashlib
import importlib.util
import itertools
import json
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.neighborlist import neighbor_list
from scipy.spatial.transform import Rotation

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import MctheatError
from aiida_mctheat.forces.labelling import Labeller
from aiida_mctheat.forces.labels import evaluate
from aiida_mctheat.forces.models import ModelSource
from aiida_mctheat.forces.nequix.calculator import NequixCalculator, neighbours
from aiida_mctheat.forces.nequix.weights import SHA256, fetch

SETTINGS = {
    "atomic_numbers": [12, 8, 3],
    "hidden_irreps": "18x0e + 5x1o + 3x2e",
    "lmax": 3,
    "n_layers": 3,
    "cutoff": 4.0,
    "radial_basis_size": 4,
    "radial_mlp_size": 6,
    "radial_mlp_layers": 1,
    "radial_polynomial_p": 6.0,
    "mlp_init_scale": 4.0,
    "index_weights": False,
    "layer_norm": True,
    "shift": -1.5,
    "scale": 0.8,
    "avg_n_neighbors": 20.0,
}
GAINS = [(26,), (5,), (3,)]
SHAPES = [
    [(3,)],
    [(4, 6), (6, 9), (3, 3), (3, 26), (3, 5), (3, 3), (3, 26), *GAINS],
    [(4, 6), (6, 94), (18, 18), (5, 5), (3, 3), (26, 26), (34, 5), (34, 3), (18, 26), (5, 5), (3, 3), *GAINS],
    [(4, 6), (6, 26), (18, 18), (5, 5), (3, 3), (26, 18), (18, 18), (18,)],
    [(18, 1)],
]
WITH_DEGREE_FOUR = [
    *SHAPES[:2],
    [{(6, 94): (6, 97), (34, 3): (37, 3)}.get(each, each) for each in SHAPES[2]],
    *SHAPES[3:],
]


def write_model(path, shapes=SHAPES, **changes):
    rng = np.random.default_rng(0)
    with path.open("wb") as stream:
        stream.write(json.dumps(SETTINGS | changes).encode() + b"\n")
        for shape in itertools.chain(*shapes):
            np.save(stream, rng.normal(size=shape).astype(np.float32))
    return path


def calculator_of(path, **options):
    source, files = ModelSource.of(path, options)
    (path.parent / source.model).write_bytes(files[source.model].read_bytes())
    return source.open(path.parent, ["Mg", "O"]).calculator


@pytest.fixture
def crystal():
    """Skewed, thinner than the cutoff, and with an atom outside of the cell."""
    atoms = bulk("MgO", "rocksalt", a=4.2) * (2, 1, 1)
    atoms.set_cell(atoms.cell + np.random.default_rng(1).normal(0, 0.2, (3, 3)), scale_atoms=True)
    atoms.rattle(0.15, seed=2)
    atoms.positions[1] -= 3 * atoms.cell[2]
    atoms.numbers[2] = 3
    return atoms


@pytest.fixture
def without_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "nequix", None)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)


@pytest.mark.parametrize("periodic", [True, (True, False, True), False])
def test_the_neighbours_are_those_of_ase(crystal, periodic):
    crystal.pbc = periodic
    ours = np.hstack(neighbours(crystal, 6.0))
    theirs = np.column_stack(neighbor_list("ijD", crystal, 6.0))
    np.testing.assert_allclose(*(rows[np.lexsort(rows.round(6).T)] for rows in (ours, theirs)), atol=1e-10)


def test_forces_and_stress_are_the_derivatives_of_the_energy(tmp_path, crystal, without_package):
    crystal.calc = calculator_of(write_model(tmp_path / "a.nqx", WITH_DEGREE_FOUR, lmax=4))
    for found, numerical in (
        (crystal.get_forces(), calculate_numerical_forces(crystal, 2e-3)),
        (crystal.get_stress(), calculate_numerical_stress(crystal, 5e-4)),
    ):
        assert abs(found).max() > 1e-3
        np.testing.assert_allclose(found, numerical, atol=3e-3 * abs(found).max())


def test_the_forces_follow_a_reflection_and_a_larger_cell(tmp_path, crystal):
    calculator = calculator_of(write_model(tmp_path / "a.nqx", WITH_DEGREE_FOUR, lmax=4))
    turn = -Rotation.random(random_state=3).as_matrix()
    larger = crystal * (2, 3, 2)
    larger = Atoms(larger.numbers, larger.positions @ turn, cell=larger.cell @ turn, pbc=True)
    small, large = evaluate(crystal, calculator), evaluate(larger, calculator)
    assert large.energy == pytest.approx(12 * small.energy, rel=1e-5)
    np.testing.assert_allclose(large.forces, np.tile(small.forces @ turn, (12, 1)), atol=2e-5 * abs(small.forces).max())


def test_a_lone_atom_feels_nothing_and_two_at_one_place_are_refused(tmp_path):
    calculator = calculator_of(write_model(tmp_path / "a.nqx"))
    assert not evaluate(Atoms("O", cell=[9, 9, 9], pbc=True), calculator).forces.any()
    with pytest.raises(MctheatError, match="same place"):
        evaluate(Atoms("O2", cell=[9, 9, 9], pbc=True), calculator)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shapes": SHAPES[:3]}, "no whole Nequix model"),
        ({"cutoff": None}, "no whole Nequix model"),
        ({"radial_mlp_size": 7}, r"shape \(4, 6\).*pip install nequix"),
        ({"hidden_irreps": "18x0e + 5x1e + 3x2e"}, "5x1e.*pip install nequix"),
        ({"index_weights": True}, "for each element.*pip install nequix"),
    ],
)
def test_a_cut_or_unknown_network_gives_no_forces(tmp_path, without_package, changes, words):
    with pytest.raises(MctheatError, match=words):
        calculator_of(write_model(tmp_path / "a.nqx", **changes))


def test_what_follows_the_weights_is_ignored(tmp_path, crystal, without_package):
    wanted = evaluate(crystal, calculator_of(plain := write_model(tmp_path / "a.nqx"))).forces
    (tmp_path / "newline.nqx").write_bytes(plain.read_bytes() + b"\n")
    for path in (tmp_path / "newline.nqx", write_model(tmp_path / "more.nqx", [*SHAPES, [(), (2,)]])):
        np.testing.assert_array_equal(evaluate(crystal, calculator_of(path)).forces, wanted)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A model as `nequix-mp-1` on a server of our own, with an empty cache."""
    (tmp_path / "site").mkdir()
    path = write_model(tmp_path / "site" / "nequix-mp-1.nqx")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=path.parent)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr("aiida_mctheat.forces.nequix.weights.ADDRESS", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setitem(SHA256, path.stem, hashlib.sha256(path.read_bytes()).hexdigest())
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path
        server.shutdown()


def test_a_named_model_is_fetched_once_and_again_if_it_is_cut(tmp_path, served, without_package):
    def weights():
        return ModelSource.of("nequix-mp-1")[0].open(tmp_path, ["Mg"]).provenance["weights_sha256"]

    cached = tmp_path / ".cache/nequix/models/nequix-mp-1.nqx"
    assert weights() == SHA256["nequix-mp-1"]
    cached.write_bytes(cached.read_bytes()[:3000])
    assert weights() == SHA256["nequix-mp-1"]
    served.unlink()
    assert weights() == SHA256["nequix-mp-1"]


def test_a_failed_download_leaves_nothing(tmp_path, served):
    served.write_text("<html>Please log in</html>")
    for name, words in (("nequix-mp-1", "not the published model"), ("nequix-oam-1", "404.*give the file")):
        with pytest.raises(MctheatError, match=words):
            fetch(name)
    assert not list(tmp_path.glob(".cache/**/*.nqx"))


def test_a_gpu_needs_the_package(tmp_path, without_package):
    with pytest.raises(MctheatError, match=r"GPU.*pip install nequix"):
        calculator_of(write_model(tmp_path / "a.nqx"), device="cuda")


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"hidden_irreps": "18x0e + 5x1o + 3x2e + 2x3o"},
        {"hidden_irreps": "18x0e + 5x1o", "lmax": 1, "layer_norm": False, "n_layers": 2},
    ],
)
def test_the_package_gives_the_same(tmp_path, crystal, changes):
    package = pytest.importorskip("nequix.calculator", reason="needs the package nequix")
    import equinox
    import jax
    from nequix.model import Nequix, save_model

    jax.config.update("jax_disable_most_optimizations", True)  # compiling is all that takes time here
    settings, rng = SETTINGS | changes, np.random.default_rng(4)
    given = {key: value for key, value in settings.items() if key != "atomic_numbers"}
    shapes = equinox.filter_eval_shape(Nequix, jax.random.key(0), 3, **given)
    model = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(np.float32), shapes)
    save_model(path := tmp_path / "a.nqx", model, settings)
    ours = calculator_of(path)
    assert isinstance(ours, NequixCalculator)
    theirs = calculator_of(path, device="cpu:0")  # a device of JAX, as a GPU is
    assert isinstance(theirs, package.NequixCalculator)
    for found, wanted in zip(evaluate(crystal, ours), evaluate(crystal, theirs), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("cells", [1, 6])
def test_several_threads_label_as_one_does(tmp_path, crystal, without_package, cells):
    source, files = ModelSource.of(write_model(tmp_path / "a.nqx"), {})
    (tmp_path / source.model).write_bytes(files[source.model].read_bytes())
    moves = np.random.default_rng(0).normal(0, 0.05, (cells, len(crystal), 3))
    one, many = (
        Labeller(source, tmp_path, None, ["Mg", "O", "Li"], threads).displaced(Crystal.from_atoms(crystal), moves)
        for threads in (1, 3)
    )
    np.testing.assert_array_equal(*([label.forces for label in labels] for labels in (one, many)))
