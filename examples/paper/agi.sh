#!/usr/bin/env bash
# Zincblende AgI. The paper has PBE, with GPAW's PAW sets. See common.sh.
# With the stand-in, silver diffuses at 375 K, so 300 K is the highest temperature.
source "$(dirname "$0")/common.sh"
material AgI 150,225,300 "$@"
