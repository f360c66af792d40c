"""A warning that must outlive its file, and a disk that is full."""

import json

from field_cases import MARKS, SHARED

pytestmark = MARKS
SILICON = "kappa", SHARED / "reference" / "si-sw", "--temperature", 300, "--scattering", "3ph,isotope"


def test_a_film_of_an_alloy_is_told_that_its_bulk_has_no_limit(mctheat):
    done = mctheat(*SILICON, "--composition", "Si0.5Ge0.5", "--output", "alloy.h5", "--json", "-")
    (warning,) = [text for text in json.loads(done.stdout)["warnings"] if "no limit" in text]
    assert "mass disorder" in warning
    done = mctheat("size", "alloy.h5", "--film", 1e9, "--json", "-")
    assert warning in json.loads(done.stdout)["warnings"]
    assert f"Warning: {warning}" in done.stderr


def test_an_export_to_a_full_disk(mctheat, tmp_path):
    mctheat(*SILICON, "--mesh", 7, 7, 7, "--output", "kappa.h5")
    limited = "bash", "-c", 'ulimit -f 8; exec "$@"', "-"
    for name, file in ("phono3py", "kappa-m777.hdf5"), ("csv", "modes.csv"):
        done = mctheat("export", "kappa.h5", "--format", name, "--output", name, launcher=limited, status=1)
        assert done.stderr.count("Error") == 1
        assert done.stderr.endswith(f"Error: {name}/{file} cannot be written: File too large\n")
    assert [path.name for path in tmp_path.iterdir()] == ["kappa.h5"]
