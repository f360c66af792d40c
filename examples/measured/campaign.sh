#!/usr/bin/env bash
# A high-throughput study: crystals with a measured κ, at 300 K, with one foundation model and the protocol `fast`.
#
#     pip install . gpaw-data    # and Abinit; a model that is given by name also needs its package
#     mkdir study && cd study
#     ../examples/measured/campaign.sh [MODEL [STAGE ...]]
#
# MODEL is a name or a file of weights. The study writes 33 cubic crystals into the folder `crystals`. Any structures in
# a folder `more` go through the two stages that are defaults. All that it makes, its AiiDA profile included, stays in
# the present folder. Stop it at any time: the same command takes up the rest. It ends by writing measured.aiida.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")
model=${1:-nequix-oam-1-pft}
jobs=$(getconf _NPROCESSORS_ONLN)

# A stage is a cell, with D3 or plain, and any other level of theory than the default. Stages that have the same frames
# take them from AiiDA's cache.
declare -A words=(
    [own]="--cell relaxed"
    [measured]="--cell measured"
    [d3]="--dispersion d3"
    [plain]="--dispersion none"
    [static]="--sampler displacements"
    [three]="--set kappa.scattering=3ph,isotope"
    [current]="--anharmonic-current"
)
all=({own,measured}-{d3,plain} measured-plain-{three,static,current} own-plain-static)
stages=("${@:2}")
[ ${#stages[@]} != 0 ] || stages=("${all[@]}")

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
    IFS=- read -r cell dispersion level <<<"$stage"
    folders=(crystals)
    if [ -d more ] && [[ $stage =~ ^(own-d3|measured-plain)$ ]]; then
        folders+=(more)
    fi
    for folder in "${folders[@]}"; do
        # One workflow more than cores keeps them busy between jobs.
        # shellcheck disable=SC2086
        mctheat campaign submit "$stage" "$folder" --profile measured --temperatures 300 --model "$model" \
            --protocol fast ${words[$cell]} ${words[$dispersion]} ${level:+${words[$level]}} \
            --max-concurrent $((jobs + 1)) --wait
    done
    mctheat campaign status "$stage" --profile measured --csv "$stage.csv"
done

ended=()
for stage in "${all[@]}"; do
    [ ! -f "$stage.csv" ] || ended+=("$stage")
done
verdi -p measured archive create --force --groups "${ended[@]}" -- measured.aiida
