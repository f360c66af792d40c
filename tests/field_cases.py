"""Users' files that are kept beside the repository, with the answers of their owners. `make reference` runs them."""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
FIELD = SHARED / "field"
MARKS = [pytest.mark.field, pytest.mark.skipif(not FIELD.is_dir(), reason="the field cases are not here")]
THREE_PHONONS = "--temperature", 300, "--scattering", "3ph"


def exact(*mesh):
    """The options of the exact three-phonon sum by tetrahedra at 300 K."""
    return *THREE_PHONONS, "--integration", "tetrahedron", "--mesh", *mesh, "--mc3", *mesh


@pytest.fixture
def field_kappa(mctheat):
    def compute(source, *words):
        return json.loads(mctheat("kappa", FIELD / source, *words, "--json", "-").stdout)

    return compute


@pytest.fixture
def field_fit(mctheat):
    def compute(source, *words):
        return json.loads(mctheat("fit", FIELD / source, *words, "--output", "ifc.h5", "--json", "-").stdout)

    return compute
