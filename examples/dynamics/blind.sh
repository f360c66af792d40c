#!/usr/bin/env bash
# The theory against Green–Kubo in three crystals that none of its corrections was chosen on: one open and ionic, one
# layered, and one with five atoms a cell. They were fixed here before any κ of theirs was known. It takes about an hour
# on one core. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0") runs=()
for each in 'CdI2 300 10' 'ZnO 1200 4' 'KMgF3 900 3'; do
    read -r crystal kelvin nanoseconds <<<"$each"
    # In some runs of CdI2 an atom may leave its site. Green–Kubo then reports the others, and ends with an error.
    "$here/pairs.sh" "$crystal" "$kelvin" "$nanoseconds" "$@" || test -s "$crystal-$kelvin-dynamics.json"
    runs+=("$crystal-$kelvin.json")
done
python "$here/../compare/currents.py" "${runs[@]}"
