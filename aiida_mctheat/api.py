"""The public Python interface of the pipeline and of its numerics. It imports no AiiDA."""

from aiida_mctheat.core.analysis.confinement import Confinement
from aiida_mctheat.core.analysis.curves import accumulated_kappa, power_law, spectral_kappa
from aiida_mctheat.core.analysis.grating import grating_kappa
from aiida_mctheat.core.conductivity import compute_conductivities, compute_conductivity
from aiida_mctheat.core.crystal import Crystal, Supercell
from aiida_mctheat.core.errors import MctheatError, MctheatWarning
from aiida_mctheat.core.forecast import Forecast, forecast_conductivity
from aiida_mctheat.core.harmonic.bands import BandPath, dispersion
from aiida_mctheat.core.ifc import BornCharges, ForceConstants, Samples
from aiida_mctheat.core.ifc.fit import Fit, fit_force_constants
from aiida_mctheat.core.scattering.process import Field, Rates, ScatteringProcess, Statistics, System, register_process
from aiida_mctheat.core.settings import FitSettings, KappaOptions, KappaSettings
from aiida_mctheat.core.spectra.path import band_spectrum
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.drivers.run import run
from aiida_mctheat.drivers.study import Result, Study
from aiida_mctheat.forces.bundle import Forces
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.detect import read_force_constants, read_samples
from aiida_mctheat.formats.folders import export_force_constants, export_modes
from aiida_mctheat.formats.hdf5 import read_conductivity, write_conductivity, write_force_constants, write_samples
from aiida_mctheat.formats.phonopy.export import to_phonopy
from aiida_mctheat.formats.structure import read_structure

__all__ = [name for name in dir() if not name.startswith("_")]
