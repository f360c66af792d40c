#!/usr/bin/env bash
# Silicon. The paper has PBEsol, with PseudoDojo's norm-conserving pseudopotential. See common.sh.
source "$(dirname "$0")/common.sh"
material Si 300,700,1100 "$@"
