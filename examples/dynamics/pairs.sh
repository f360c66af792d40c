#!/usr/bin/env bash
# One crystal with a pair potential at one temperature: Green–Kubo with the parts of the heat current, and force
# constants from the same cell and box. Started again, it takes its jobs from the cache.
#
#     examples/dynamics/pairs.sh Ar|NaCl|AgI KELVIN NANOSECONDS [MORE OPTIONS]
set -euo pipefail
here=$(dirname "$0") crystal=$1 kelvin=$2 runs=$3
shift 3
case $crystal in
    Ar) cells=5 width=25 timestep=20 interval=0.16 ;;
    NaCl) cells=4 width=21 timestep=8 interval=0.04 ;;
    AgI) cells=4 width=24 timestep=12 interval=0.06 ;;
esac
if [[ $crystal == Ar ]]; then
    potential=(--pair-style 'lj/smooth/linear 8.0' --pair-coeff '* * 0.0104 3.4')
else
    python "$here/ions.py" "$crystal" "$crystal.table"
    potential=(--pair-style 'table linear 8000' --elements "${crystal:0:2},${crystal:2}")
    for pair in 11 12 22; do potential+=(--pair-coeff "${pair:0:1} ${pair:1} $crystal.table pair$pair"); done
fi
system=("$here/../structures/$crystal.vasp" "${potential[@]}" --lammps-command 'neighbor 1.8 bin' --temperatures "$kelvin"
    --set "md.supercell=[[-$cells,$cells,$cells],[$cells,-$cells,$cells],[$cells,$cells,-$cells]]"
    --set md.timestep=$timestep --set md.thermostat_time=2 --set md.equilibration=30 --set npt.interval=1
    --set npt.frames=100 --cache "$@")

mctheat run "${system[@]}" --set nvt.interval=1 --set nvt.frames=200 --set kappa.classical=true --set fit.blocks=3 \
    --set kappa.scattering=3ph,4ph --set kappa.mesh=4,4,4 --set kappa.spectra=false --set kappa.insight=false \
    --json "$crystal-$kelvin.json"
mctheat green-kubo "${system[@]}" --parts --repeats "$runs" --set series.width=$width --set run.equilibration=40 \
    --set run.duration=1000 --set run.interval=$interval --json "$crystal-$kelvin-dynamics.json"
