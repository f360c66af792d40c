import os
import subprocess
import sysconfig
import tempfile
import warnings
from pathlib import Path

import pytest

from aiida_mctheat.api import MctheatWarning

# AiiDA makes its folder on import: keep that out of the user's home.
AIIDA_FOLDER = tempfile.TemporaryDirectory()
os.environ["AIIDA_PATH"] = AIIDA_FOLDER.name
pytest_plugins = ["aiida.tools.pytest_fixtures"]

SCRIPTS = Path(sysconfig.get_path("scripts"))
EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def quiet():
    """The meshes of tests are coarse on purpose. Tests of warnings ask for them with `pytest.warns`."""
    warnings.simplefilter("ignore", MctheatWarning)


@pytest.fixture
def mctheat(tmp_path):
    """Run the installed command in a scratch folder, with an AiiDA folder of its own."""

    def run(*words, status=0, launcher=(), **environment):
        environment = {**os.environ, "AIIDA_PATH": str(tmp_path), **environment}
        command = [*launcher, SCRIPTS / "mctheat", *map(str, words)]
        done = subprocess.run(
            command, capture_output=True, errors="replace", cwd=tmp_path, env=environment, timeout=400
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture
def code(aiida_localhost):
    """Make the code of an installed program."""
    from aiida import orm

    aiida_localhost.configure(safe_interval=0, use_login_shell=False)

    def make(name):
        return orm.InstalledCode(computer=aiida_localhost, filepath_executable=str(SCRIPTS / name), label=name).store()

    return make


def assert_fails(node, cause, words):
    assert node.exit_status == node.process_class.exit_codes[f"ERROR_{cause}"].status, node.exit_message
    assert words in node.exit_message
