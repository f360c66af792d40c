"""The public Python interface of the numerics. It needs no AiiDA profile."""

from aiida_mctheat.core.crystal.cell import Crystal
from aiida_mctheat.core.crystal.supercell import Supercell
from aiida_mctheat.core.errors import MctheatError, MctheatWarning
from aiida_mctheat.core.ifc.born import BornCharges
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.fit import Fit, fit_force_constants
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.core.settings import FitSettings, KappaSettings
from aiida_mctheat.core.transport.bands import BandPath, band_spectrum, dispersion
from aiida_mctheat.core.transport.conductivity import compute_conductivity
from aiida_mctheat.core.transport.curves import accumulated_kappa, power_law, spectral_kappa
from aiida_mctheat.core.transport.forecast import Forecast, forecast_conductivity
from aiida_mctheat.core.transport.grating import grating_kappa
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.formats.born import read_born
from aiida_mctheat.formats.detect import export_force_constants, read_force_constants, read_samples
from aiida_mctheat.formats.hdf5 import read_conductivity, write_conductivity, write_force_constants, write_samples
from aiida_mctheat.formats.structure import read_structure

__all__ = [
    "BandPath",
    "BornCharges",
    "Conductivity",
    "Crystal",
    "Fit",
    "FitSettings",
    "ForceConstants",
    "Forecast",
    "KappaSettings",
    "MctheatError",
    "MctheatWarning",
    "Samples",
    "Supercell",
    "accumulated_kappa",
    "band_spectrum",
    "compute_conductivity",
    "dispersion",
    "export_force_constants",
    "fit_force_constants",
    "forecast_conductivity",
    "grating_kappa",
    "power_law",
    "read_born",
    "read_conductivity",
    "read_force_constants",
    "read_samples",
    "read_structure",
    "spectral_kappa",
    "write_conductivity",
    "write_force_constants",
    "write_samples",
]
