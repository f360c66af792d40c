#!/usr/bin/env bash
# AgI at 300 K: AEMD against mode coupling, with the potential that has been trained by
#
#     examples/paper/agi.sh stand-in --export agi-potential
#
# in this folder. Started again, it takes its jobs from the cache.
set -euo pipefail
here=$(dirname "$0")
mctheat aemd "$here/../structures/AgI.vasp" --potential agi-potential --temperatures 300 --protocol fast \
    --settings "$here/../paper/AgI.stand-in.json" --lengths 53,107,213 --repeats 2 --set series.width=13 \
    --set run.timestep=10 --set run.equilibration=8 --set run.duration=8 --cache --json AgI-dynamics.json "$@"
python "$here/compare.py" AgI.json AgI-dynamics.json --mesh 21 --plot agi.png
