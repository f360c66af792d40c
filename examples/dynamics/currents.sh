#!/usr/bin/env bash
# The theory against Green–Kubo and against measured lifetimes, for argon and two ionic models. It takes about three
# hours on one core. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0") runs=()
for each in 'Ar 20 14' 'Ar 30 10' 'Ar 45 8' 'Ar 60 8' 'Ar 75 5' 'NaCl 450 7' 'NaCl 900 6' 'AgI 150 10' 'AgI 300 8'; do
    read -r crystal kelvin nanoseconds <<<"$each"
    "$here/pairs.sh" "$crystal" "$kelvin" "$nanoseconds" "$@"
    runs+=("$crystal-$kelvin.json")
done
python "$here/../compare/currents.py" "${runs[@]}"
python "$here/../compare/lifetimes.py" Ar-30.json 30 --mesh 10 --duration 60
python "$here/../compare/lifetimes.py" Ar-60.json 60 --mesh 10 --duration 40
python "$here/../compare/lifetimes.py" NaCl-900.json 900 --mesh 8 --duration 20
python "$here/../compare/lifetimes.py" AgI-300.json 300 --mesh 8 --duration 40
