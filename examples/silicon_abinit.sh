#!/usr/bin/env bash
# From a silicon structure file to κ at 300 K, with a potential trained on Abinit.
#
#     examples/silicon_abinit.sh PSEUDOPOTENTIAL [MORE OPTIONS OF mctheat run]
#
# Debian's abinit-data has 14si.4.hgh, an LDA pseudopotential. The cells are small and the DFT is coarse, so that this
# runs on a laptop: for results to publish, drop the overrides and use the balanced or the stringent protocol.
# The correction is off, since its cells have 128 atoms or more.
set -euo pipefail
here=$(dirname "$0")
pseudopotential=${1:?give the pseudopotential of silicon}
shift

# The four shifts keep the k-points of an fcc cell cubic; one shift alone would leave a false shear stress.
mctheat run "$here/structures/Si.vasp" --temperatures 300 --protocol fast --settings "$here/short-dynamics.json" \
    --pseudo "Si=$pseudopotential" --set reference.ecut=10 --set reference.kpts=1,1,1 \
    --set 'reference.variables={"nshiftk": 4, "shiftk": [0.5,0.5,0.5, 0.5,0,0, 0,0.5,0, 0,0,0.5], "tolvrs": 1e-6}' \
    --set explore.supercell=2,2,2 --set model.cutoff=5 \
    --set training.initial=12 --set training.batch=10 --set training.budget=32 --set correction.budget=0 \
    --set kappa.mesh=19,19,19 "$@"
