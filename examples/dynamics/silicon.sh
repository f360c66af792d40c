#!/usr/bin/env bash
# Stillinger–Weber silicon at 1300 K: AEMD against mode coupling. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0")
system=("$here/../structures/Si.vasp" --pair-style sw --pair-coeff '* * Si.sw Si' --temperatures 1300
    --set md.timestep=3 --cache "$@")

mctheat aemd "${system[@]}" --lengths 130,260,520,1040 --repeats 2 --set series.width=16 --set run.contrast=400 \
    --set run.equilibration=6 --set run.thermostat_time=0.5 --set run.duration=4 --json silicon-dynamics.json
mctheat run "${system[@]}" --set nvt.frames=300 --set nvt.interval=0.3 --set fit.cutoffs=9.2,4.2,4.2 --set fit.blocks=8 \
    --set kappa.classical=true --set kappa.scattering=3ph,4ph --set kappa.spectra=false --set kappa.insight=false \
    --json silicon.json
python "$here/../compare/dynamics.py" silicon.json silicon-dynamics.json --mesh 25 --plot silicon.png
