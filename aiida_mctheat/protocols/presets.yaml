# Lengths are in units of the mean spacing of the atoms, (V/N)^⅓, so one protocol suits dense and open crystals alike.
#
# md:        images, the least distance between periodic images; timestep, fs for each √amu of the lightest atom;
#            equilibration, npt and the interval between frames, ps; the least number of frames.
# sample:    for forces that are dear: images as above; equations, as below; the least number of frames; the most atoms
#            of a supercell that imaginary modes call for.
# model:     for a machine-learned model: the atoms that its supercell may have, or more if images asks for them; the
#            most forces on atoms in all frames; and whatever else differs from md, canonical and fit.
# growth:    the settings of that name.
# canonical: the relative error of κ for which it adds frames; the most frames, for quick forces and for dear ones.
# fit:       cutoffs of orders 3 and 4, which shrink until each of orders 2, 3 and 4 has no more than its share of so
#            many parameters, or in proportion more beyond a cell of so many atoms; equations, the force components for
#            each parameter, for which frames are added.
# kappa:     mesh_tolerance, of the limit of fine meshes; tolerance of the sampling; analysis, whether it has spectra and
#            insight; mesh, Å, as for choose_shape, on which a search for convergence compares its trials.
# training:  images as above; cutoff and level of an MTP; budget and batch of cells; exploration, ps at each
#            temperature in a round, after half as much equilibration.
# correction: tolerance of κ, and budget of frames, for the correction of a trained potential.
# heat:      boxes, the lengths of AEMD; repeats of each run; flux_time, ps of each Green–Kubo run.
fast:
  description: A first look, and screening. It takes minutes with a classical potential.
  md: {images: 5.5, timestep: 0.38, equilibration: 6.0, npt: 20.0, interval: 0.4, frames: 80}
  sample: {images: 3.9, equations: 6, frames: 32, most_atoms: 150}
  model:
    {atoms: 330, frames: 32, most_forces: 400000, kappa_tolerance: 0.05,
     cutoffs: [2.3, 1.45], parameters: 3200, cell: 20, shares: [0.7, 1, 0.4], equations: 8}
  growth: {supercell_tolerance: 0.06, cutoff_tolerance: 0.05, most_atoms: 700, most_parameters: 12000, most_rounds: 5}
  canonical: {kappa_tolerance: 0.03, most_quick: 1000, most_dear: 400}
  fit: {cutoffs: [1.7, 1.45], parameters: 2500, cell: 10, shares: [1, 1, 1], equations: 10}
  kappa: {mesh_tolerance: 0.05, tolerance: 0.02, analysis: false, mesh: 38.0}
  training: {images: 3.9, cutoff: 1.6, level: 12, budget: 100, batch: 20, exploration: 2.0}
  correction: {tolerance: 0.03, budget: 32}
  heat: {boxes: [20, 40, 80, 160], repeats: 2, flux_time: 500.0}
balanced:
  description: Most studies. It adds the spectral functions and the analysis of the modes.
  md: {images: 7.0, timestep: 0.3, equilibration: 10.0, npt: 50.0, interval: 0.5, frames: 150}
  sample: {images: 3.9, equations: 6, frames: 32, most_atoms: 250}
  model:
    {atoms: 440, images: 6.0, frames: 32, most_forces: 700000, kappa_tolerance: 0.02,
     cutoffs: [2.5, 1.5], parameters: 4000, cell: 20, shares: [0.7, 1, 0.4], equations: 15}
  growth: {supercell_tolerance: 0.03, cutoff_tolerance: 0.025, most_atoms: 1100, most_parameters: 16000, most_rounds: 6}
  canonical: {kappa_tolerance: 0.02, most_quick: 2000, most_dear: 800}
  fit: {cutoffs: [2.1, 1.5], parameters: 6000, cell: 10, shares: [1, 1, 1], equations: 30}
  kappa: {mesh_tolerance: 0.03, tolerance: 0.01, analysis: true, mesh: 55.0}
  training: {images: 4.2, cutoff: 1.85, level: 16, budget: 200, batch: 24, exploration: 5.0}
  correction: {tolerance: 0.02, budget: 64}
  heat: {boxes: [40, 80, 160, 320, 640], repeats: 3, flux_time: 1000.0}
stringent:
  description: Figures to publish. It usually needs a cluster.
  md: {images: 8.4, timestep: 0.19, equilibration: 20.0, npt: 200.0, interval: 1.0, frames: 400}
  sample: {images: 5.5, equations: 15, frames: 96, most_atoms: 450}
  model:
    {atoms: 700, frames: 96, most_forces: 1500000, kappa_tolerance: 0.01,
     cutoffs: [2.7, 1.75], parameters: 12000, cell: 20, shares: [0.7, 1, 0.4], equations: 30}
  growth: {supercell_tolerance: 0.015, cutoff_tolerance: 0.012, most_atoms: 1500, most_parameters: 30000, most_rounds: 8}
  canonical: {kappa_tolerance: 0.01, most_quick: 6000, most_dear: 2000}
  fit: {cutoffs: [2.7, 1.75], parameters: 12000, cell: 10, shares: [1, 1, 1], equations: 60}
  kappa: {mesh_tolerance: 0.015, tolerance: 0.005, analysis: true, mesh: 85.0}
  training: {images: 5.5, cutoff: 2.2, level: 22, budget: 500, batch: 50, exploration: 10.0}
  correction: {tolerance: 0.01, budget: 160}
  heat: {boxes: [100, 200, 400, 800, 1600, 3200], repeats: 5, flux_time: 4000.0}
