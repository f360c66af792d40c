#!/usr/bin/env bash
# Zincblende AgI. The paper has PBE, with GPAW's PAW sets. See common.sh.
source "$(dirname "$0")/common.sh"
material AgI 150,300,375 "$@"
