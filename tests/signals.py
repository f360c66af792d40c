"""Start the real commands, and stop them."""

import os
import shlex
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
from conftest import EXAMPLES

ARGON = EXAMPLES / "structures" / "Ar.vasp", "--pair-style", "lj/smooth/linear 7", "--pair-coeff", "* * 0.0104 3.4"
PROCESSES = """
nodes = orm.QueryBuilder().append(orm.ProcessNode, tag="node").order_by({"node": "id"}).all(flat=True)
assert all(node.is_terminated and node.is_sealed and not node.is_excepted for node in nodes)
jobs = [node for node in nodes if isinstance(node, orm.CalcJobNode)]
answer = [[job.process_label[:3], job.exit_status, job.base.caching.is_created_from_cache] for job in jobs]
"""
STEPS = """
from aiida.cmdline.commands.cmd_verdi import verdi
from aiida_mctheat.cli.main import main
from click.testing import CliRunner

answers = []
for step in {!r}:
    if isinstance(step, str):
        answer = None
        exec(step)
        answers.append(answer)
    else:
        done = CliRunner().invoke(verdi if step[0] == "verdi" else main, step[1:], catch_exceptions=False)
        answers.append(dict(status=done.exit_code, stdout=done.stdout, stderr=done.stderr))
answer = answers
"""


def in_one_process(session, *steps):
    """Run some steps with one import of AiiDA, which takes longer than most of them.

    A step is a script, which gives its `answer`, or the words of `verdi` or `mctheat`, which give a `status`, a
    `stdout` and a `stderr`.
    """
    steps = [step if isinstance(step, str) else list(map(str, step)) for step in steps]
    answers = zip(steps, session.evaluate(STEPS.format(steps)), strict=True)
    return [answer if isinstance(step, str) else SimpleNamespace(**answer) for step, answer in answers]


def slow_rows(folder):
    """A line of shell after which each row of κ takes half a second, so that a small job can be caught at work."""
    (folder / "sitecustomize.py").write_text(
        "import time\n"
        "from aiida_mctheat.core.runtime.checkpoint import Checkpoint\n"
        "add = Checkpoint.add\n"
        "Checkpoint.add = lambda *arguments: time.sleep(0.5) or add(*arguments)\n"
    )
    return f"export PYTHONPATH={shlex.quote(str(folder))}:$PYTHONPATH"


def wait_for(condition, child):
    while not condition():
        assert child.poll() is None
        time.sleep(0.05)


@contextmanager
def stopped(session, words, number, group=False, errors=None, alone=True):
    """Start a command, and send it a signal after the block. If it is `alone`, nothing may be left in its folder."""
    log = session.folder / "errors"
    with log.open("w") as stream:
        environment = {**os.environ, **session.environment}
        place = {"cwd": session.folder, "env": environment, "start_new_session": True}
        child = subprocess.Popen(list(map(str, words)), stderr=errors or stream, **place)
    try:
        yield child
    finally:
        (os.killpg if group else os.kill)(child.pid, number)
        try:
            status = child.wait(120)
        finally:
            child.kill()
    assert status == 128 + number, log.read_text()
    assert errors or ("Traceback" not in log.read_text() and log.read_text().count("Stopped by") == 1)
    places = [each.info["cwd"] for each in psutil.process_iter(["cwd"])]
    assert not alone or not [place for place in places if place and Path(place).is_relative_to(session.folder)]


def said(session):
    return (session.folder / "errors").read_text()
