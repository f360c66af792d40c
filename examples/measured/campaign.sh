#!/usr/bin/env bash
# A high-throughput study: 33 cubic crystals with a measured κ, at 300 K, with one foundation model and one protocol.
#
#     pip install . gpaw-data    # and Abinit; a model that is given by name also needs its package
#     mkdir study && cd study
#     ../examples/measured/campaign.sh [MODEL [STAGE ...]]
#
# MODEL is a name or a file of weights. All that the study makes, its AiiDA profile included, stays in the present
# folder. Stop it at any time: the same command takes up the rest. It ends by writing the archive measured.aiida.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
model=${1:-nequix-oam-1-pft}
jobs=$(getconf _NPROCESSORS_ONLN)

# Each stage is a cell and a level of theory. Stages that have the same frames take them from AiiDA's cache.
declare -A cells=([measured]="--cell fixed" [own]="--cell relaxed")
declare -A levels=(
    [static]="--sampler displacements"
    [three]="--sampler stochastic --set kappa.scattering=3ph,isotope"
    [four]="--sampler stochastic"
    [current]="--sampler stochastic --anharmonic-current"
)
stages=("${@:2}")
if [ ${#stages[@]} = 0 ]; then
    stages=({measured,own}-four measured-{three,static,current})
fi

export AIIDA_PATH=$PWD OMP_NUM_THREADS=1

python "$here/prepare.py" crystals "$jobs"
if ! verdi profile show measured >/dev/null 2>&1; then
    verdi presto --profile-name measured --use-zeromq
    verdi -p measured config set caching.default_enabled True
    verdi -p measured config set daemon.timeout 60  # the cores are busy when it has to stop
fi
if ! verdi -p measured daemon status --timeout 10 >/dev/null 2>&1; then
    verdi -p measured process repair  # a daemon that was cut off may have lost a job, which would wait for ever
    verdi -p measured daemon start
fi
trap 'verdi -p measured daemon stop' EXIT

for stage in "${stages[@]}"; do
    # shellcheck disable=SC2086
    mctheat campaign submit "$stage" crystals --profile measured --temperatures 300 --model "$model" \
        --set kappa.spectra=false --set kappa.insight=false ${cells[${stage%-*}]} ${levels[${stage#*-}]} \
        --max-concurrent "$jobs" --wait
    mctheat campaign status "$stage" --profile measured --csv "$stage.csv"
done

ended=()
for stage in {measured,own}-{static,three,four,current}; do
    [ ! -f "$stage.csv" ] || ended+=("$stage")
done
verdi -p measured archive create --force --groups "${ended[@]}" -- measured.aiida
