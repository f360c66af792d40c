import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from aiida_mctheat.cli.main import main

# AiiDA makes its folder on import: keep that out of the user's home.
AIIDA_FOLDER = tempfile.TemporaryDirectory()
os.environ["AIIDA_PATH"] = AIIDA_FOLDER.name
pytest_plugins = ["aiida.tools.pytest_fixtures", "field_cases"]

SCRIPTS = Path(sysconfig.get_path("scripts"))
TESTS = Path(__file__).resolve().parent
EXAMPLES = TESTS.parent / "examples"
WITHOUT_AIIDA = "kappa", "fit", "convert", "sample", "label", "born", "fit-potential"
LONGEST = ["test_cluster", "test_workflow", "test_publication", "test_manual", "test_field_errors", "test_run"]
OF_RESULTS = "report", "export", "size"


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: LONGEST.index(item.path.stem) if item.path.stem in LONGEST else len(LONGEST))


class Session:
    """A user's shell in a scratch folder, with an AiiDA folder of its own."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.environment = {"AIIDA_PATH": str(folder), "PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"}

    def run(self, *words, status=0, **environment):
        environment = {**os.environ, **self.environment, **environment}
        done = subprocess.run(
            list(map(str, words)), capture_output=True, errors="replace", cwd=self.folder, env=environment, timeout=500
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout[-2000:] + done.stderr
        return done

    def mctheat(self, *words, status=0, launcher=(), apart=False, **environment):
        """Run a command in this process, unless it needs a profile, a launcher, an environment, or to be `apart`."""
        words = list(map(str, words))
        of_files = words[0] in OF_RESULTS and words[1].endswith(".h5")
        if apart or launcher or environment or not (words[0] in WITHOUT_AIIDA or of_files):
            return self.run(*launcher, SCRIPTS / "mctheat", *words, status=status, **environment)
        return self.in_process(*words, status=status)

    def in_process(self, *words, status=0):
        with chdir(self.folder):
            runner = CliRunner(env={"PATH": self.environment["PATH"]})
            done = runner.invoke(main, list(map(str, words)), prog_name="mctheat", catch_exceptions=False)
        assert done.exit_code == status, done.stdout[-2000:] + done.stderr
        return done

    def evaluate(self, script):
        """The JSON value that a script leaves in `answer`, with the default profile loaded."""
        whole = f"import json, aiida; from aiida import orm; aiida.load_profile()\n{script}\nprint(json.dumps(answer))"
        return json.loads(self.run(sys.executable, "-c", whole).stdout.splitlines()[-1])

    @contextmanager
    def daemon(self):
        """Make the profile and the codes of `mctheat run`, and keep its daemon running."""
        setup = (
            "from aiida_mctheat.tools import profiles as local; profile = local.open_profile(None);"
            "[local.local_code(local.find_executable(name, ''), profile) for name in ('lmp', 'mctheat')];"
            "config = local.get_config(); config.set_option('daemon.timeout', 60); config.store()"  # the cores are busy
        )
        self.run(sys.executable, "-c", setup)
        self.run("verdi", "daemon", "start")
        try:
            yield
        finally:
            self.run("verdi", "daemon", "stop", "--timeout", 60)


@pytest.fixture
def mctheat(tmp_path):
    """Run a command in a scratch folder."""
    return Session(tmp_path).mctheat


@pytest.fixture
def in_profile(aiida_profile, tmp_path):
    """Run a command that needs a profile in this process, with that of the tests."""

    def run(command, *words, **more):
        profile = () if "--profile" in words else ("--profile", aiida_profile.name)
        return Session(tmp_path).in_process(command, *words, *profile, **more)

    return run


@pytest.fixture
def code(aiida_localhost):
    """Make the code of an installed program."""
    from aiida import orm

    aiida_localhost.configure(safe_interval=0, use_login_shell=False)
    aiida_localhost.set_minimum_job_poll_interval(0.3)  # with none, the polling takes a core

    def make(name):
        return orm.InstalledCode(
            computer=aiida_localhost, filepath_executable=str(SCRIPTS / name), label=Path(name).name
        ).store()

    return make


def assert_fails(node, cause, words):
    assert node.exit_status == node.process_class.exit_codes[f"ERROR_{cause}"].status, node.exit_message
    assert words in node.exit_message
