#!/usr/bin/env bash
# One crystal with a pair potential at one temperature: Green–Kubo with the parts of the heat current, and force
# constants from the same cell and box. Started again, it takes its jobs from the cache.
#
#     examples/dynamics/pairs.sh Ar|NaCl|AgI|ZnO|CdI2|KMgF3 KELVIN NANOSECONDS [MORE OPTIONS]
set -euo pipefail
here=$(dirname "$0") crystal=$1 kelvin=$2 runs=$3
shift 3
fcc() { echo "[[-$1,$1,$1],[$1,-$1,$1],[$1,$1,-$1]]"; }
plain() { echo "[[$1,0,0],[0,$2,0],[0,0,$3]]"; }
# Green–Kubo takes its box from the width, which must give the same one.
case $crystal in
    Ar) box=$(fcc 5) width=25 timestep=20 interval=0.16 ;;
    NaCl) box=$(fcc 4) width=21 timestep=8 interval=0.04 elements=Na,Cl points=8000 ;;
    AgI) box=$(fcc 4) width=24 timestep=12 interval=0.06 elements=Ag,I points=8000 ;;
    ZnO) box=$(plain 5 5 3) width=14 timestep=3 interval=0.018 elements=Zn,O points=2000 ;;
    CdI2) box=$(plain 7 7 4) width=25 timestep=20 interval=0.1 elements=Cd,I points=2000 ;;
    KMgF3) box=$(plain 5 5 5) width=20 timestep=4 interval=0.02 elements=K,Mg,F points=2000 ;;
esac
if [[ $crystal == Ar ]]; then
    potential=(--pair-style 'lj/smooth/linear 8.0' --pair-coeff '* * 0.0104 3.4')
else
    python "$here/ions.py" "$crystal" "$crystal.table"
    potential=(--pair-style "table linear $points" --elements "$elements")
    for pair in $(sed -n 's/^pair//p' "$crystal.table"); do
        potential+=(--pair-coeff "${pair:0:1} ${pair:1} $crystal.table pair$pair")
    done
fi
system=("$here/../structures/$crystal.vasp" "${potential[@]}" --lammps-command 'neighbor 1.8 bin' --temperatures "$kelvin"
    --set "md.supercell=$box" --set md.timestep=$timestep --set md.thermostat_time=2 --set md.equilibration=30
    --set npt.interval=1 --set npt.frames=100 --cache "$@")

mctheat run "${system[@]}" --sampler md --set nvt.interval=1 --set nvt.frames=200 --set kappa.classical=true \
    --set fit.blocks=3 --set kappa.scattering=3ph,4ph --set kappa.mesh=4,4,4 --set kappa.spectra=false \
    --set kappa.insight=false --json "$crystal-$kelvin.json"
mctheat green-kubo "${system[@]}" --parts --repeats "$runs" --set series.width=$width --set run.equilibration=40 \
    --set run.duration=1000 --set run.interval=$interval --json "$crystal-$kelvin-dynamics.json"
