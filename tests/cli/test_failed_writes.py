"""A write that fails gives one message with the file's name, and leaves all as it was."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import click
import models
import numpy as np
import pytest
import sqlalchemy
from click.testing import CliRunner
from conftest import SCRIPTS, TESTS, Session

from aiida_mctheat import api
from aiida_mctheat.cli.common import Command
from aiida_mctheat.cli.main import main
from aiida_mctheat.core.files import filling, write_file

FULL = "Error: /dev/full cannot be written: No space left on device\n"
KAPPA = "kappa ifc.h5 --temperature 300 --mesh 3 3 3 --sigma 1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("writes"), models.diamond(orders=(2, 3))
    constants, settings = model.force_constants(), api.KappaSettings(temperature=300, mesh=(3, 3, 3), sigma=1)
    api.write_samples(folder / "frames.h5", model.samples(np.diag([3, 3, 3]), 200))
    api.write_force_constants(folder / "ifc.h5", constants)
    with pytest.warns(api.MctheatWarning, match="use a finer mesh"):
        api.write_conductivity(folder / "kappa.h5", api.compute_conductivity(constants, settings))
    return folder


@pytest.mark.long
def test_no_writer_crashes_or_leaves_a_cut_file_under_a_limit_on_size(folder):
    Session(folder).run(sys.executable, TESTS / "full_disk.py")
    attempts = json.loads((folder / "attempts.json").read_text())
    assert len(attempts) > 40
    for attempt in attempts:
        fails = attempt["limit"] is not None
        assert (len(attempt["said"]), attempt["unchanged"]) == (fails, fails), attempt
        for message in attempt["said"]:
            path, reason = message.split(" cannot be written: ")
            assert Path(path).is_relative_to(Path("out", attempt["name"])), attempt
            assert Path(path).name != attempt["name"] or "." in attempt["name"], "a folder's file is named too"
            assert reason == "File too large"


@pytest.mark.parametrize(
    "words",
    [
        f"{KAPPA} --output",
        f"{KAPPA} --error-file /dev/full --json",
        "fit frames.h5 --cutoffs 3.5 --output",
        "report kappa.h5 --output",
    ],
)
def test_a_full_device_is_named_and_stays_a_device(folder, monkeypatch, words):
    monkeypatch.chdir(folder)
    done = CliRunner().invoke(main, [*words.split(), "/dev/full"], catch_exceptions=False)
    assert (done.exit_code, done.stderr.count("Error")) == (1, 1)
    assert done.stderr.endswith(FULL)
    assert Path("/dev/full").is_char_device()
    assert ("lattice κ (W/m/K)" in done.stdout) == words.startswith("kappa"), "the numbers are not lost"


def test_a_full_standard_output_is_named(folder):
    with Path("/dev/full").open("a") as full:
        words = [SCRIPTS / "mctheat", "size", folder / "kappa.h5", "--film", "10"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith(FULL.replace("/dev/full", "standard output"))


def test_a_full_database_is_named(tmp_path):
    @click.command(cls=Command)
    def store():
        with sqlalchemy.create_engine(f"sqlite:///{tmp_path / 'profile'}").begin() as database:
            database.exec_driver_sql("PRAGMA max_page_count = 1")
            database.exec_driver_sql("CREATE TABLE nodes (label TEXT)")

    said = CliRunner().invoke(store, catch_exceptions=False).stderr
    assert said == "Error: the database of the AiiDA profile cannot be written: database or disk is full\n"


def test_a_link_and_the_permissions_of_an_older_file_stay(tmp_path):
    older, link = tmp_path / ("x" * 255), tmp_path / "link"
    older.write_text("old")
    older.chmod(0o640)
    link.symlink_to(older)
    write_file(link, "κ")
    assert link.is_symlink()
    assert (older.read_text("utf-8"), stat.S_IMODE(older.stat().st_mode)) == ("κ", 0o640)
    assert sorted(tmp_path.iterdir()) == [link, older]


def test_a_pipe_is_written_into():
    reader, writer = os.pipe()
    write_file(f"/dev/fd/{writer}", "text")
    os.close(writer)
    with os.fdopen(reader) as stream:
        assert stream.read() == "text"


def test_a_folder_that_is_given_up_leaves_not_even_its_parents(tmp_path):
    def give_up():
        with filling(tmp_path / "new" / "folder") as made:
            write_file(made / "first", "whole")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        give_up()
    assert not any(tmp_path.iterdir())
