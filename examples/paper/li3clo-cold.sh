#!/usr/bin/env bash
# Li3ClO with cold force constants, and the potential that li3clo.sh has left in this folder, which the reference
# corrects as it does there.
# The paper's are those of 10 K. With the stand-in, the crystal is not cubic at 10 K or 50 K.
source "$(dirname "$0")/common.sh"
cold=$([ "$1" = abinit ] && echo 10 || echo 100)
# Soft modes make automatic sampling slow, so the quartets are on the paper's grid.
workflow Li3ClO 200,300,450 "$1" --potential Li3ClO-potential --constants-from "$cold" --set kappa.mc4=3,3,3 \
    --set kappa.spectra=false --set kappa.insight=false --json Li3ClO-cold.json "${@:2}"
