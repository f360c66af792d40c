#!/usr/bin/env bash
# Twenty crystals through the daemon: the zinc, cadmium and mercury chalcogenides in two structures with one
# Stillinger–Weber potential, an ordered alloy of two of them, and silicon, which that potential lacks.
#
#     verdi daemon start
#     examples/campaign.sh [MORE OPTIONS OF mctheat campaign submit]
#
# The cells, the runs and the meshes are small, so this shows the machinery and not converged values.
set -euo pipefail
mkdir -p chalcogenides
python - <<'END'
from ase.build import bulk

# The lattice constant of the zincblende form is about a sum of two lengths, in Å. NPT finds the true one.
cations, anions = {"Zn": 0.0, "Cd": 0.39, "Hg": 0.41}, {"S": 5.41, "Se": 5.67, "Te": 6.09}
for cation, extra in cations.items():
    for anion, base in anions.items():
        name, a = cation + anion, base + extra
        bulk(name, "zincblende", a=a).write(f"chalcogenides/{name}-zincblende.vasp")
        bulk(name, "wurtzite", a=a / 2**0.5, c=a * (4 / 3) ** 0.5, u=3 / 8).write(f"chalcogenides/{name}-wurtzite.vasp")
alloy = bulk("CdTe", "zincblende", a=6.49, orthorhombic=True)
alloy.symbols[0] = "Hg"
alloy.write("chalcogenides/CdHgTe2.vasp")
bulk("Si").write("chalcogenides/Si.vasp")
END
mctheat campaign submit chalcogenides chalcogenides --temperatures 300 --protocol fast --max-concurrent 3 --wait \
    --pair-style sw --pair-coeff '* * CdTeZnSeHgS0.sw Cd Te Zn Se Hg S' \
    --set md.timestep=5 --set md.equilibration=3 --set npt.interval=0.6 --set nvt.frames=24 --set nvt.interval=0.25 \
    --set fit.cutoffs=5.8,4.9 --set kappa.mesh=7,7,7 --set kappa.smearing_scale=1 --set kappa.tolerance=0.05 "$@"
mctheat campaign status chalcogenides --csv chalcogenides.csv
