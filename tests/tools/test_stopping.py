"""Signals to the real commands: one message, the usual status, nothing left running, and advice that works."""

import fcntl
import json
import os
import pty
import re
import shlex
import signal
import struct
import termios

import models
import psutil
import pytest
from ase.build import bulk
from ase.io import write
from conftest import SCRIPTS, Session
from signals import ARGON, PROCESSES, said, stopped, wait_for

from aiida_mctheat import api
from aiida_mctheat.core.runtime.checkpoint import Checkpoint, kept_to_the_end, save_all
from aiida_mctheat.tools.board import last_line
from aiida_mctheat.tools.profiles import find_lammps

SMALL = {
    "md": {"supercell": [4, 4, 4], "equilibration": 6, "timestep": 15},
    "npt": {"interval": 1, "frames": 3},
    "nvt": {"frames": 30, "interval": 0.6},
    "fit": {"cutoffs": [6.0, 4.5]},
    "kappa": {"mesh": [4, 4, 4], "sigma": 0.15},
}


@pytest.fixture
def session(tmp_path):
    return Session(tmp_path)


def test_only_open_checkpoints_are_saved(tmp_path):
    row = psutil.cpu_times()  # any named tuple
    kept, removed = (Checkpoint(tmp_path, name, 1e9) for name in ("kept", "removed"))
    for checkpoint in (kept, removed):
        checkpoint.add("row", row)
    removed.remove()
    assert tmp_path / "mctheat-checkpoint-kept" in save_all()
    assert [path.name for path in tmp_path.iterdir()] == ["mctheat-checkpoint-kept"]
    assert Checkpoint(tmp_path, "kept", 1).load({"row"}, type(row)) == {"row": row}
    with kept_to_the_end():
        kept.remove()
        assert list(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.parametrize(
    ("launcher", "number"), [((), signal.SIGINT), ((SCRIPTS / "mpirun", "-np", 2), signal.SIGTERM)], ids=["one", "mpi"]
)
def test_kappa_saves_its_rows(session, launcher, number):
    api.write_force_constants(session.folder / "ifc.h5", models.zincblende(orders=(2, 3)).force_constants())
    # It would save nothing by itself, and is held in its third row.
    (session.folder / "sitecustomize.py").write_text(
        "import os, pathlib, time\n"
        "from aiida_mctheat.core.runtime.checkpoint import Checkpoint\n"
        "add, rows = Checkpoint.add, []\n"
        "def hold(*arguments):\n"
        "    if len(rows) == 2:\n"
        "        pathlib.Path(f'held-{os.getpid()}').touch()\n"
        "        time.sleep(600)\n"
        "    rows.append(add(*arguments))\n"
        "Checkpoint.add = hold\n"
    )
    words = "kappa", "ifc.h5", "--temperature", 300, "--mesh", 5, 5, 5, "--checkpoint-interval", 1e6, "--json", "-"
    with stopped(session, [*launcher, "env", "PYTHONPATH=.", "mctheat", *words], number) as child:
        wait_for(lambda: len(list(session.folder.glob("held-*"))) == (2 if launcher else 1), child)
    assert "saved in mctheat-checkpoint-" in said(session)
    assert f"3ph: {4 if launcher else 2} of 10 q-points resumed" in session.mctheat(*words).stderr


@pytest.mark.long
def test_a_thread_that_cannot_be_interrupted_is_ended_with_its_children(session):
    (session.folder / "stuck.py").write_text(
        "import ctypes, os, subprocess\n"
        "from ase.calculators.emt import EMT\n"
        "class Stuck(EMT):\n"
        "    def calculate(self, atoms, *arguments):\n"
        "        if atoms.get_volume() > 12 and not os.path.exists('held'):\n"
        "            lock, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)\n"
        "            libc.pthread_mutex_lock(lock)\n"
        "            subprocess.Popen('sleep 0.5; touch held; sleep 600; true', shell=True)\n"
        "            libc.pthread_mutex_lock(lock)\n"
        "        super().calculate(atoms, *arguments)\n"
    )
    (session.folder / "stuck.json").write_text(json.dumps({"method": "ase", "calculator": "stuck.Stuck"}))
    write(session.folder / "frames.extxyz", [bulk("Cu", a=a) for a in (3.5, 3.6, 3.7)])
    session.environment["PYTHONPATH"] = "."
    words = "label", "frames.extxyz", "--settings", "stuck.json", "--output", "labels.extxyz"
    with stopped(session, ["mctheat", *words], signal.SIGTERM) as child:
        wait_for((session.folder / "held").exists, child)
    assert "run the same command again" in said(session)
    assert "3 of 3 frames are labelled; 2 were so already" in session.mctheat(*words, apart=True).stdout


def test_the_last_line_of_progress(tmp_path):
    path = tmp_path / "errors"
    assert last_line(path) == ""
    path.write_text("old\n" * 999 + "\r4ph  10%|█   | 1/10\r4ph        20%|██  | 2/10 [00:31<02:00]\r  \rWarning: no\n")
    assert last_line(path) == "4ph 20% 2/10 [00:31<02:00]"


def test_flags_that_lammps_refuses_cost_no_job():
    with pytest.raises(api.MctheatError, match="does not start with the flags -k on -sf kk: ERROR: Cannot use -kokkos"):
        find_lammps("lmp -k on -sf kk")


@pytest.fixture
def slow_lammps(session):
    """While the file `hold` exists, NVT waits after its second save."""
    path = session.folder / "slow lmp"
    path.write_text(
        f"#!/bin/bash\nhold={shlex.quote(str(session.folder / 'hold'))}\n"
        "if [ -e $hold ] && [ -e save.lmp ] && ! grep -q barostat dynamics.lmp; then\n"
        """    echo 'if "$(step) > 500" then "shell sleep 600"' >>save.lmp\nfi\nexec lmp "$@"\n"""
    )
    path.chmod(0o755)
    (session.folder / "hold").touch()
    (session.folder / "small.json").write_text(json.dumps(SMALL))
    return path


@pytest.mark.long
def test_a_workflow_stops_and_resumes_as_it_advises(session, slow_lammps):
    words = "run", *ARGON, "--temperatures", 30, "--settings", "small.json", "--clean"
    with stopped(session, ["mctheat", *words, "--lammps", f"{slow_lammps} -sf omp"], signal.SIGTERM) as child:
        wait_for(lambda: re.search(r"\[0:\d\d:\d\d\] 30 K nvt: step 560 of 1600\n", said(session)), child)
    held = session.folder / "hold the fit"
    waiting = f"[ ! -e source.h5 ] || [ ! -e {shlex.quote(str(held))} ] || sleep 600"
    prepare = f"orm.load_computer('mctheat-local').set_prepend_text({waiting!r})"
    assert session.evaluate(PROCESSES + prepare) == [["MdC", 0, False], ["MdC", 316, False]]
    advice = shlex.split(said(session).splitlines()[-1])
    (session.folder / "hold").unlink()

    # The second time it is Ctrl-C on a terminal, while a job that saves nothing runs.
    held.touch()
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    os.set_blocking(screen, False)
    session.environment["TERM"] = "xterm"
    with open(screen, "rb", buffering=0) as stream, stopped(session, advice, signal.SIGINT, True, terminal) as child:  # noqa: PTH123
        shown = bytearray()
        wait_for(lambda: shown.extend(stream.read() or b"") or b"] 30 K fit: running\x1b[K\r" in shown, child)
    os.close(terminal)

    held.unlink()
    session.run(*advice)
    resumed = [["MdC", 0, True], ["MdC", 316, True], ["MdC", 0, False], ["Fit", None, False]]
    last = [["MdC", 0, True], ["MdC", 316, True], ["MdC", 0, True], ["Fit", 0, False], ["Kap", 0, False]]
    jobs, log = session.evaluate(
        f"{PROCESSES}answer = answer, jobs[4].outputs.retrieved.get_object_content('lammps.out')"
    )
    assert jobs[2:] == resumed + last
    assert re.search(r"Current step *: (\d+)", log)[1] == "560"
    assert "/omp" in log
    assert not list(session.folder.glob(".aiida/scratch/**/lammps.out"))
