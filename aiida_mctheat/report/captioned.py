"""The figures of a report, each with a caption that can be read without the page."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from aiida_mctheat.core import MctheatWarning, SettingsError
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.report import modes, plots
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.origin import listed
from aiida_mctheat.report.series import FEWEST_FOR_A_LAW, curves, measurements_of, state_text
from aiida_mctheat.report.tables import left_out_text

Figures = Iterator[tuple[Axes, str]]
MOST_DISPERSIONS = 5
PARTS = (
    "The single-mode part is that of the relaxation-time approximation, the collective part is the rest of the full "
    "Boltzmann solution, and the coherent part is carried between branches."
)
MARKOVIAN = " Crosses are non-Markovian values, from the full spectral functions."
POINTS = "Each point is one mode at an irreducible wavevector."


def _longest_curve(study: Contents, against: str) -> int:
    return max(map(len, curves(study.summaries, against).values()))


def of_kappa(study: Contents) -> Figures:
    """κ of all cases against temperature, and against any pressure."""
    rows, names = study.summaries, list(study.cases())
    subject = listed(names) if len(names) < 5 else f"{len(names)} crystals"
    measured = measurements_of(rows, study.measured)
    bars = left_out_text(rows, "Each error bar")
    if measured:
        bars += f" Open circles and squares are measurements ({listed([each['label'] for each in measured])})."
    pressures, temperatures = (_longest_curve(study, against) for against in ("pressure", "temperature"))
    if temperatures > 1 or pressures == 1:
        text = f"Lattice thermal conductivity of {subject} against temperature, along each distinct Cartesian axis."
        text += " A line is a power law, fitted to the mean over the axes." * (temperatures >= FEWEST_FOR_A_LAW)
        text += MARKOVIAN * all("kappa_nonmarkovian" in row for row in rows)
        text += " Red symbols are from molecular dynamics." * bool(study.dynamics)
        yield plots.plot_kappa(rows, study.dynamics, measured=measured), f"{text} {bars}"
    if pressures > 1:
        at = listed([f"{row['temperature']:g} K" for row in rows])
        text = f"Lattice thermal conductivity of {subject} against hydrostatic pressure at {at}. Lines guide the eye."
        yield plots.plot_pressure(rows, measured=measured), f"{text} {bars}"


def of_case(name: str, study: Contents) -> Figures:
    """The dispersions of one case, and what changes with temperature."""
    rows, count = study.summaries, len(study.summaries)
    shown = sorted({round(index) for index in np.linspace(0, count - 1, MOST_DISPERSIONS)})
    labels = [state_text(rows[index]) for index in shown]
    text = f"Phonon dispersion of {name} at {'; '.join(labels)}, from the same second-order force constants as κ."
    yield plots.plot_dispersions([study.results[index] for index in shown], labels=labels), text
    if _longest_curve(study, "temperature") == 1:
        return
    text = f"The parts of the lattice thermal conductivity of {name} against temperature, as means over the axes."
    yield plots.plot_parts(rows), f"{text} {PARTS}" + MARKOVIAN * all("kappa_nonmarkovian" in row for row in rows)
    cells = ([row["cell"] for row in each] for each in curves(rows).values())
    if any(not np.allclose(each, each[0], atol=1e-8) for each in cells):
        text = f"Linear thermal expansion of {name} along its principal axes, from the cell at the lowest temperature."
        yield plots.plot_expansion(rows), f"{text} The legend gives the mean coefficient over this range."
    if all(row.get("sigma_anh") for row in rows):
        meaning = "the root mean square of the forces that the harmonic model leaves, over that of all forces"
        yield plots.plot_anharmonicity(rows), f"Anharmonicity of {name} against temperature: {meaning}."


def _confinement(result: Conductivity) -> Axes | None:
    """None for a sheet, and wherever `mctheat size` would warn or refuse."""
    with warnings.catch_warnings(), contextlib.suppress(SettingsError, MctheatWarning):
        warnings.simplefilter("error", MctheatWarning)
        return modes.plot_confinement(result)
    return None


def of_modes(where: str, result: Conductivity) -> Figures:
    """Those of one result. `where` names its crystal and its state."""
    if result.spectra:
        text = f"Phonon spectral function of {where}, along a path through the Brillouin zone."
        text += " It is summed over the branches, and the colour scale is logarithmic."
        yield modes.plot_spectral_function(result), text
        text = f"Frequency-dependent half width Γ and shift Δ of one mode of the highest branch of {where},"
        text += " at a general wavevector. The dotted line marks the mode's own frequency."
        yield modes.plot_kernel(result), text
    text = f"Phonon lifetimes of {where}, against frequency"
    yield modes.plot_lifetimes(result), f"{text}, as each kind of scattering alone would give them. {POINTS}"
    if any(result.widths[name].any() for name in result.normal_widths):
        text += ", due to normal processes alone, which conserve crystal momentum, and to Umklapp ones."
        yield modes.plot_umklapp(result), f"{text} {POINTS}"
    kappa = f"Lattice thermal conductivity of {where}"
    text = f"{kappa}, per unit of phonon frequency. It is a mean over the axes, unless a curve names one."
    yield modes.plot_spectral_kappa(result), f"{text} The area under each curve is its part of κ. {PARTS}"
    text = f"{kappa}, summed over the modes whose mean free path is under each length."
    yield modes.plot_accumulation(result), f"{text} It is a mean over the axes, unless a curve names one. {PARTS}"
    if result.insight and len(result.insight.sizes):
        text = "The Boltzmann equation is solved in full, with the rate |v|/L of diffuse boundaries added to every mode"
        yield modes.plot_size(result), f"{kappa}, in a grain of each size L. {text}."
        if films := _confinement(result):
            text = f"Lattice thermal conductivity of films and wires of {where}, against their size."
            text += " The film is normal to z, the wire lies along x, and all walls are diffuse."
            yield films, f"{text} Each mode has one lifetime."
        text = f"Shares of the lattice thermal conductivity of {where}, that its relaxons carry,"
        text += " against their lifetimes. Relaxons are the eigenvectors of the scattering matrix."
        yield modes.plot_relaxons(result), f"{text} An open symbol stands for several of them."
    if result.insight and result.insight.gruneisen is not None:
        text = f"Mode Grüneisen parameters of {where}, from the third-order force constants. {POINTS}"
        yield modes.plot_gruneisen(result), f"{text} The line is their mean, weighted by heat capacity."


def of_convergence(name: str, study: Contents) -> Figures:
    """The errors of one case, and its series of meshes."""
    text = f"Relative standard errors of the lattice thermal conductivity of {name}, by source. They add in squares."
    yield plots.plot_errors(study.summaries), f"{text} {left_out_text(study.summaries, 'Their total')}"
    if any(len(result.meshes) > 1 for result in study.results):
        text = f"Mean lattice thermal conductivity of {name} on each wavevector mesh, over its value on the finest."
        yield plots.plot_meshes(study.results, labels=list(map(state_text, study.summaries))), text
