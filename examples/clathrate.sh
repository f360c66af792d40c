#!/usr/bin/env bash
# What four phonons do to κ(T) of the clathrate Si46, with the Stillinger–Weber potential.
#
#     examples/clathrate.sh [MORE OPTIONS OF mctheat run]
set -euo pipefail
here=$(dirname "$0")
mctheat run "$here/structures/Si46.vasp" --temperatures 300,600,1200 --protocol fast \
    --pair-style sw --pair-coeff '* * Si.sw Si' --set kappa.mesh=9,9,9 --json clathrate.json "$@"
python "$here/compare/four_phonons.py" clathrate.json
