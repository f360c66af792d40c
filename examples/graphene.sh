#!/usr/bin/env bash
# Graphene with a Tersoff potential, from the structure to κ at 300 K and a report.
#
#     examples/graphene.sh [MORE OPTIONS OF mctheat run]
#
# The vacuum in the structure makes it a sheet.
set -euo pipefail
mctheat run "$(dirname "$0")/structures/graphene.vasp" --temperatures 300 --protocol fast \
    --pair-style tersoff --pair-coeff '* * BNC.tersoff C' \
    --set kappa.thickness=3.35 --set kappa.tolerance=0.05 --report graphene.html "$@"
