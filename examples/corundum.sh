#!/usr/bin/env bash
# Corundum, a polar crystal with 10 atoms a cell, from the structure to κ with four phonons.
#
#     examples/corundum.sh [MORE OPTIONS OF mctheat run]
#
# The rigid ions are after Matsui. They are not checked against that paper, and only serve as an example.
set -euo pipefail
mctheat run "$(dirname "$0")/structures/Al2O3.vasp" --temperatures 600 --protocol fast --sampler stochastic \
    --pair-style 'buck/coul/long 8.0' --lammps-command 'kspace_style ewald 1e-7' --elements Al,O \
    --pair-coeff '1 1 31574470 0.068 14.07' --pair-coeff '1 2 28480 0.172 34.63' \
    --pair-coeff '2 2 6463.4 0.276 85.22' --charge Al=1.4175 --charge O=-0.945 "$@"
