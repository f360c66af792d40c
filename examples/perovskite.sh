#!/usr/bin/env bash
# MgSiO3 perovskite, with 20 atoms a cell, from the structure to κ with four phonons.
#
#     examples/perovskite.sh [MORE OPTIONS OF mctheat run]
#
# The rigid ions are after Oganov, Brodholt and Price. They are not checked against that paper, and only serve as an example.
set -euo pipefail
mctheat run "$(dirname "$0")/structures/MgSiO3.vasp" --temperatures 600 --protocol fast --sampler stochastic \
    --pair-style 'buck/coul/long 8.0' --lammps-command 'kspace_style ewald 1e-7' --elements Mg,Si,O \
    --pair-coeff '* * 0 1 0' --pair-coeff '1 3 1041.435 0.2866 0' --pair-coeff '2 3 1137.028 0.2827 0' \
    --pair-coeff '3 3 2023.8 0.2674 13.83' --charge Mg=1.9104 --charge Si=2.9043 --charge O=-1.6049 \
    --set kappa.mesh_tolerance=0.03 "$@"
