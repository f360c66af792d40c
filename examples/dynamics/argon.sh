#!/usr/bin/env bash
# Lennard-Jones argon at 30 and 60 K: Green–Kubo against mode coupling. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0")
system=("$here/../structures/Ar.vasp" --pair-style 'lj/smooth/linear 8.0' --pair-coeff '* * 0.0104 3.4' --temperatures 30,60
    --set md.timestep=12 --set md.thermostat_time=2 --set md.equilibration=30 --cache "$@")

mctheat green-kubo "${system[@]}" --repeats 3 --set series.width=25 --set run.duration=2000 --set run.interval=0.06 \
    --json argon-dynamics.json
mctheat run "${system[@]}" --set nvt.interval=1 --set kappa.classical=true --set kappa.scattering=3ph,4ph \
    --set kappa.spectra=false --set kappa.insight=false --set fit.blocks=8 --json argon.json
python "$here/../compare/dynamics.py" argon.json argon-dynamics.json --mesh 31 --plot argon.png
for temperature in 30 60; do
    python "$here/../compare/lifetimes.py" argon.json $temperature --mesh 21 --duration 40 --plot argon-$temperature.png
done
