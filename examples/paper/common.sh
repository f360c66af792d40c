# What the scripts of the paper's three materials share. Each is called as
#
#     SCRIPT stand-in [OPTIONS OF mctheat run]
#     SCRIPT abinit --pseudo ELEMENT=FILE ... --computer CLUSTER [OPTIONS OF mctheat run]
#
# `abinit` has the paper's settings, and needs a cluster. `stand-in` runs on two cores, and is no DFT: its labels come
# from the universal potential 7net-0 (pip install sevenn), and its potential, cells and runs are smaller.
# The results are NAME.json and NAME.html. Started again, a script takes its finished jobs from the cache.
set -euo pipefail
here=$(dirname "${BASH_SOURCE[0]}")

material() {
    local name=$1 temperatures=$2 reference=${3:?give stand-in or abinit}
    shift 3
    case $reference in
        stand-in) set -- --protocol fast --calculator sevenn.calculator.SevenNetCalculator --set reference.model=7net-0 "$@" ;;
        abinit) set -- --protocol stringent --train mtp --set model.level=22 --set model.cutoff=6 "$@" ;;
        *) echo "give stand-in or abinit, not $reference" >&2; exit 2 ;;
    esac
    if [ -f "$here/$name.born.json" ]; then
        set -- --born "$here/$name.born.json" "$@"
    fi
    mctheat run "$here/../structures/$name.vasp" --temperatures "$temperatures" --settings "$here/$name.$reference.json" \
        --cache --json "$name.json" --report "$name.html" "$@"
}
