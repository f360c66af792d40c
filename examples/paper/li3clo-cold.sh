#!/usr/bin/env bash
# Li3ClO with the force constants of 10 K, and the potential that li3clo.sh has left in this folder. It takes no --pseudo.
source "$(dirname "$0")/common.sh"
workflow Li3ClO 200,300,450 "$1" --potential Li3ClO-potential --constants-from 10 \
    --set kappa.spectra=false --set kappa.insight=false --json Li3ClO-cold.json "${@:2}"
