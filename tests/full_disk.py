"""Run every writer under limits on the size of a file, and note in `attempts.json` what each has said and left.

It is a program of its own, since the limit binds a whole process, and a failure may be a crash. The current folder
must hold `frames.h5`, `ifc.h5` and `kappa.h5`.
"""

import json
import resource
import shutil
from pathlib import Path

from click.testing import CliRunner

from aiida_mctheat import api
from aiida_mctheat.cli.main import main
from aiida_mctheat.report.plots import save_kappa_plot

OUT, OLDER = Path("out"), "an older file"


def command(words):
    def run(target):
        done = CliRunner().invoke(main, [*words.split(), str(target)], catch_exceptions=False)
        return [line.removeprefix("Error: ") for line in done.stderr.splitlines() if line.startswith("Error: ")]

    return run


def call(write):
    def run(target):
        try:
            write(target)
        except api.MctheatError as error:
            return [str(error)]
        return []

    return run


WRITERS = {
    "frames.h5": call(lambda path: api.write_samples(path, api.read_samples("frames.h5"))),
    "ifc.h5": call(lambda path: api.write_force_constants(path, api.read_force_constants("ifc.h5"))),
    "kappa.h5": call(lambda path: api.write_conductivity(path, api.read_conductivity("kappa.h5"))),
    "kappa.png": call(lambda path: save_kappa_plot([api.read_conductivity("kappa.h5").summary()], path, "")),
    "size.json": command("size kappa.h5 --film 10 --json"),
    "size.csv": command("size kappa.h5 --film 10 --csv"),
    "tables": command("export kappa.h5 --output"),
    "modes": command("export kappa.h5 --format phono3py --output"),
    **{name: command(f"convert ifc.h5 --format {name} --output") for name in ("phono3py", "tdep", "shengbte")},
}


def attempt(name, limit):
    """With an older file in the way where one may be."""
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    if "." in name or name == "tables":
        older = OUT / name if "." in name else OUT / name / "kappa.csv"
        older.parent.mkdir(exist_ok=True)
        older.write_text(OLDER)
    before, usual = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (usual[0] if limit is None else limit, usual[1]))
    try:
        said = WRITERS[name](OUT / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    return {"name": name, "limit": limit, "said": said, "unchanged": contents() == before}


def contents():
    return {path: path.is_file() and path.read_bytes() for path in OUT.rglob("*")}


def attempts(name):
    """One with room, and some that fail at the first byte, midway and at the last."""
    yield attempt(name, None)
    size = max(len(content) for content in contents().values() if content)
    yield from (attempt(name, limit) for limit in (0, size // 2, size - 1))


if __name__ == "__main__":
    Path("attempts.json").write_text(json.dumps([each for name in WRITERS for each in attempts(name)]))
