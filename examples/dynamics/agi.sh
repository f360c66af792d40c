#!/usr/bin/env bash
# AgI at 300 K: AEMD and lifetimes against mode coupling, in the folder in which `examples/paper/agi.sh stand-in` has
# trained the potential. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0")
mctheat aemd "$here/../structures/AgI.vasp" --potential AgI-potential --temperatures 300 --protocol fast \
    --settings "$here/../paper/AgI.stand-in.json" --lengths 53,107,213 --repeats 4 --set series.width=13 \
    --set run.timestep=12 --set run.contrast=120 --set run.equilibration=6 --set run.duration=18 \
    --cache --json AgI-dynamics.json "$@"
python "$here/../compare/dynamics.py" AgI.json AgI-dynamics.json --mesh 21 --plot agi-aemd.png
python "$here/../compare/lifetimes.py" AgI.json 300 --plot agi-lifetimes.png
