#!/usr/bin/env bash
# From a silicon structure file to κ at 300 K, with a potential trained on Abinit.
#
#     examples/silicon_abinit.sh PSEUDOPOTENTIAL [MORE OPTIONS OF mctheat run]
#
# Debian's abinit-data has 14si.4.hgh, an LDA pseudopotential. The cells are small and the DFT is coarse, so that this
# runs on a laptop: for results to publish, drop the overrides and use the balanced or the stringent protocol.
set -euo pipefail
here=$(dirname "$0")
pseudopotential=${1:?give the pseudopotential of silicon}
shift

mctheat run "$here/structures/Si.vasp" --temperatures 300 --protocol fast --settings "$here/short-dynamics.json" \
    --pseudo "Si=$pseudopotential" --set reference.ecut=10 --set reference.kpts=2,2,2 \
    --set 'reference.variables={"shiftk": [0.5, 0.5, 0.5], "tolvrs": 1e-6}' \
    --set explore.supercell=2,2,2 --set model.cutoff=5 \
    --set training.initial=10 --set training.batch=8 --set training.budget=26 \
    --set kappa.mesh=19,19,19 "$@"
