"""The factors that no equation gives, each with the evidence for it. To change one, repeat that comparison."""

# The error of the mesh. These were set together, against sums on dense meshes, by examples/compare/limit.py. On those
# same crystals, 46 of 52 results are within two stated errors.
CHANGE_ERROR, EARLIER_CHANGE_ERROR = 0.7, 0.2
"""The shares of the last change of κ from mesh to mesh, and of the change before it, that count as an error."""
SLOWEST_DRIFT = 2 / 3
"""The largest ratio of successive changes that is taken to go on. It is about that of an error in 1/N to 1/N²."""
TAIL_ERROR, DOUBT_ERROR = 0.2, 0.15
"""The shares of what the longest waves add, and of what they might add, that count as errors."""
LEAST_GRADED_ERROR, LEAST_UNIFORM_ERROR = 0.015, 0.02
"""Of the second graded and the third uniform mesh, which may agree with the others by chance."""
DIVERGING = 0.15
"""The share of κ in waves without a limit, at which finer meshes are given up."""

# The errors of the supercell and of the cutoffs. examples/crystals/campaign.py checks them against larger ones.
SHORTENING = {2: 1.26, 3: 1.15, 4: 1.15}
"""By order, the factor by which its range is shortened. For order 2 that is a supercell of half the atoms."""
SHORTENING_ERROR = {2: 0.8, 3: 0.8, 4: 0.4}
"""By order, the share of the change of κ that counts as the error. For order 2 it is the rms ratio of the next step's
change to the last one's, in AlN, Bi₂Te₃, CdS, CdTe, Cu₂O, GaN, GeO₂, PbTe and ZnO. Order 3 takes the same, and the
steps of order 4 shrank faster."""
HIDDEN_SHELL = 0.25
"""The unexplained share of the anharmonic force, beyond which order 3 gets one more shell unasked. SnS and Bi₂Te₃
left 0.28 and 0.31. Their outermost shells hardly mattered, and the next ones lowered κ by 20 and 12%."""

SMEARING_SCALE = 0.4
"""On the adaptive widths. Silicon on 19³ is then 1.5% below its κ with tetrahedra, against 6% with a scale of 1.
Narrower Gaussians leave some modes almost unscattered."""
VARIANCE_FLOOR = 0.01
"""The share of the mean adaptive variance that every mode gets: a choice that gives flat bands a width."""
PEAKED_STRAIN = 5.0
"""The largest thermal strain, in medians, up to which quartets are drawn evenly. Flexural modes near Γ exceed it."""

# The time-domain engine. With these, examples/compare/engines.py finds 65 of 70 runs within two stated errors of the
# exact sum.
COUPLING_ERROR, COUPLING_TOLERANCE = 0.4, 0.6
"""The share of the last change in the collective κ that counts as its error, and the share of the tolerance that this
error may reach. Beyond that, the coupling is measured again on the latest solution."""
ADAPTIVE_SPACING, FEWEST_BINS = 1.3, 128
"""The spacing of the frequencies in rms widths of the modes, and the bins that narrow lines in dense bands need."""
LARGEST_BLUR = 0.02
"""The mean relative change of the phase space that this spacing may cause. κ of a hydride then moves by 1% at most."""

PRUNED_SHARE = 3e-4
"""Of a whole supercell's constants, which self-consistent lines do without. It changes κ of silicon by 1%."""

STRONG_ANHARMONICITY = 0.45
"""σ_anh, from which the one-shot theory has mostly missed κ of dynamics by a tenth or more: see `DEVIATIONS`."""

# The samplers, and the cell that they find.
NEEDS_DYNAMICS = 0.15
"""The σ_anh at which Gaussian frames give silicon a κ a tenth above that of dynamics. Argon gets there at 0.4."""
STEP_SCALE, LONGEST_TIME_STEP = 0.39, 0.7
"""The step of canonical sampling is the first over the root of the reduced anharmonic force, up to the second. That is
0.45 for argon at 60 K, whose κ is off by 1% at 0.5 and by 7% at 0.7, and 0.7 for silicon at 1300 K, off by 4% at 1."""
LARGEST_HEAT = 0.002
"""The share of the kinetic energy that a step may add. Those two have this at steps of 0.5 and 1."""
NOISE_HEAT = 0.03
"""The same for the noise of the quantum draws. Neon at 15 K then has a volume within 0.3% of that of a short step."""
QUANTUM_EXCESS = 1.3
"""Canonical sampling's κ over that of path integrals, less 1, for each σ_anh² times the zero-point share of the
energy. It is set on neon, and gives lithium oxide 3% for its 5%: see examples/compare/quantum.py."""
STRAIN_POWER = 20
"""The relative error of κ for each strain of the cell. κ goes as about the 15th to 30th power of the lattice."""
LARGE_STRESS = 0.4
"""eV, times the volume of an atom. It is what a strain of about 1.5% takes in an oxide, such as 7 GPa in MgO."""
NOTABLE_CHANGE = {"volume": 0.05, "area": 0.035, "length": 0.03}
"""Of the mean cell. κ goes as about the −5th to −15th power of the volume, so this changes it by a fifth to a half."""
LARGEST_CHANGE = {"volume": 0.1, "area": 0.07, "length": 0.05}
"""Heating up to the melting point seldom gives more, and nor does another functional's lattice."""

# Warnings of a rough κ. These are round figures, fitted to nothing.
DOMINANT_MODE, DOMINANT_STAR, HARDLY_SCATTERED = 0.5, 0.6, 0.2
"""Shares of the single-mode κ: in one mode, in one star, and in modes with a thousandth of the typical width."""
CANCELLED_VELOCITY = 0.05
"""The share of Σ v² that bands lose where they meet on the zone boundary."""
NOISY_LINEWIDTHS = 0.15
"""The relative variance of sampled linewidths."""
