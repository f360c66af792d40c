#!/usr/bin/env bash
# Li3ClO. The paper has PBE, with GPAW's PAW sets. See common.sh.
source "$(dirname "$0")/common.sh"
material Li3ClO 200,300,450 "$@"
