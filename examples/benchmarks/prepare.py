"""Make the folder of cases that the benchmarks take, from the frames in `cases`. It takes about a minute.

python prepare.py FOLDER

Each case gets its force constants in TDEP's format, by the fit that TDEP makes. `docs/topics/validation.md`
defines them.
"""

import shutil
import sys
from pathlib import Path

from aiida_mctheat import api

FRAMES = Path(__file__).parent / "cases"
CUTOFFS = {"si-sw": (6.0, 4.0, 4.0), "si-snap": (8.1, 7.3, 4.0), "agi": (9.9, 7.0, 5.0), "li3clo": (7.8, 6.4, 3.0)}
"""Å, of orders 2, 3 and 4."""


def main(folder: Path) -> None:
    """Fill a new folder."""
    for case, cutoffs in CUTOFFS.items():
        settings = api.FitSettings(cutoffs=cutoffs, method="successive")
        constants = api.fit_force_constants(api.read_samples(FRAMES / case), settings).force_constants
        api.export_force_constants(folder / case, constants, "tdep")
        shutil.copytree(FRAMES / case, folder / case, dirs_exist_ok=True)
        if case == "si-sw":
            api.export_force_constants(folder / "si-sw-phono3py", constants, "phono3py")
    shutil.copytree(FRAMES / "si46", folder / "si46")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
