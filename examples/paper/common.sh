# What the scripts of the paper's three materials share. Each is called as
#
#     SCRIPT stand-in [OPTIONS OF mctheat run]
#     SCRIPT abinit --pseudo ELEMENT=FILE ... --computer CLUSTER [OPTIONS OF mctheat run]
#
# `abinit` has the paper's settings, and needs a cluster. `stand-in` runs on two cores, and is no DFT: its labels come
# from the universal potential 7net-0 (pip install sevenn), and its potential, cells and runs are smaller.
# A script replaces NAME.json, NAME.html and NAME-potential/. Started again, it takes its finished jobs from the cache.
#
# NAME.born.json is from `mctheat born`: perturbation theory in Abinit 9.6, with PBE and GPAW's PAW sets.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")

case ${1:-} in
    stand-in) protocol=fast training=() forces=(--calculator sevenn.calculator.SevenNetCalculator --set reference.model=7net-0) ;;
    abinit) protocol=stringent forces=() training=(--train mtp --set model.level=22 --set model.cutoff=6) ;;
    *) echo "the first argument must be stand-in or abinit" >&2; exit 2 ;;
esac

workflow() {
    local name=$1 temperatures=$2 reference=$3
    shift 3
    if [ -f "$here/$name.born.json" ]; then
        set -- --born "$here/$name.born.json" "$@"
    fi
    mctheat run "$here/../structures/$name.vasp" --temperatures "$temperatures" --settings "$here/$name.$reference.json" \
        --protocol $protocol "${forces[@]}" --cache "$@"
}

material() {
    rm -rf "$1-potential"
    workflow "$1" "$2" "$3" "${training[@]}" --export "$1-potential" --json "$1.json" --report "$1.html" "${@:4}"
}
