"""Classical κ without isotopes from the frames of dynamics, of Gaussian sampling and of small displacements.

python samplers.py STRUCTURE --temperatures T1,T2 [MORE OPTIONS OF mctheat run]
"""

import json
import subprocess
import sys

from tabulate import tabulate


def results(sampler: str, *settings: str) -> dict[float, dict]:
    """Those of the temperatures that finish."""
    words = [word for each in ("kappa.classical=true", *settings) for word in ("--set", each)]
    command = ["mctheat", "run", *sys.argv[1:], "--sampler", sampler, *words, "--json", "-"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout
    return {result["temperature"]: result for result in json.loads(output)["results"]}


def text(result: dict | None) -> str:
    """κ with its error."""
    return f"{result['kappa_mean']:.3g} ± {result['total_error']:.1%}" if result else "fails"


if __name__ == "__main__":
    thermal = "kappa.scattering=3ph,4ph", "fit.blocks=8"
    runs = results("md", *thermal), results("stochastic", *thermal), results("displacements", "kappa.scattering=3ph")
    rows = [[key, md["sigma_anh"], *(text(run.get(key)) for run in runs)] for key, md in runs[0].items()]
    print(tabulate(rows, ["T (K)", "σ_anh", "md", "stochastic", "displacements"], floatfmt=("g", ".2f")))
