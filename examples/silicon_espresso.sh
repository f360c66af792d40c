#!/usr/bin/env bash
# From a silicon structure file to κ at 300 K, with forces from Quantum ESPRESSO and no training.
#
#     examples/silicon_espresso.sh CODE PSEUDOPOTENTIAL [MORE OPTIONS OF mctheat run]
#
# CODE is the label of a code for quantumespresso.pw. Debian's quantum-espresso-data has Si.pz-vbc.UPF. The cell is
# small, the DFT is coarse and the frames are Gaussian, so that this runs on a laptop: for results to publish, drop the
# overrides.
set -euo pipefail
code=${1:?give the code of pw.x}
pseudopotential=$(realpath "${2:?give the pseudopotential of silicon}")
shift 2

# pw.x completes the one shifted k-point to its star of four.
mctheat run "$(dirname "$0")/structures/Si.vasp" --temperatures 300 --protocol fast --adapter espresso \
    --set "reference.code=$code" --set "reference.pseudopotentials={\"Si\": \"$pseudopotential\"}" \
    --set reference.ecutwfc=14 --set reference.kpts=1,1,1 --set reference.kshift=true --set reference.metal=false \
    --sampler stochastic --set sample.supercell=2,2,2 --set sample.frames=16 --set kappa.mesh=11,11,11 "$@"
