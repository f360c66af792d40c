"""How some force constants came about. An origin is a dictionary of JSON values, with what is known.

forces, trained_on: the settings of the source of forces, and of the reference of a trained potential.
family, files: POD or MTP for a trained potential; and a hash of the files of any source that we have not trained.
source: the number of the node, among those of a report, that it came with.
sampler, frames, sites, supercell: the sampling, with some of its settings, such as `timestep` and `beads`.
path_integrals: true if the frames are centroids.
cell, pressure, measured_at: `relaxed` to so many GPa, `fixed`, or `measured` at so many K.
method, cutoffs, whole_supercell, temperature, thermal, sigma_anh, correction: the fit.
ranges: of constants from elsewhere, the longest distance in Å within a cluster of each order.
"""

from collections.abc import Mapping
from typing import Any

from aiida_mctheat.core.ifc.samples import Samples

Origin = Mapping[str, Any]


def reference_of(origin: Origin) -> Mapping[str, Any]:
    """The settings of the source of forces, or of the one that it was trained on; empty if they are not known."""
    return origin.get("trained_on") or origin.get("forces", {})


def frames_origin(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What the summary of a sampler tells, with any `origin` in it. That of an NVT job does not name its sampler."""
    found = {
        "sampler": summary.get("sampler") or ("frame_correlation" in summary and "md"),
        "path_integrals": "ring_radius" in summary,
    }
    if model := summary.get("model"):
        added = {"dispersion": summary["dispersion"].removeprefix("d3:")} if summary.get("dispersion") else {}
        found["forces"] = {"method": "model", "model": model, **added}
        found |= {key: summary.get(key) for key in ("cell", "measured_at")}
    return {key: value for key, value in found.items() if value} | summary.get("origin", {})


def about_frames(samples: Samples, summary: Mapping[str, Any]) -> dict[str, Any]:
    """What the summary of a fit keeps of its frames, and of their sampler's summary."""
    supercell = samples.supercell
    sizes = {"sites": len(supercell), "supercell": supercell.matrix.tolist(), "thermal": samples.thermal}
    of_model = {"origin": frames_origin(summary)} if "model" in summary else {}
    return sizes | {key: summary[key] for key in ("sampler", "model") if key in summary} | of_model


def fit_origin(fit: Mapping[str, Any]) -> dict[str, Any]:
    """What the summary of a fit tells, with any `origin` in it."""
    settings = fit.get("settings", {})
    found = {key: settings.get(key) for key in ("method", "cutoffs", "whole_supercell", "weighted", "centred")}
    found |= {key: fit.get(key) for key in ("frames", "temperature", "sites", "supercell", "sigma_anh")}
    found["correction"] = (fit.get("correction") or {}).get("frames")
    known = {key: value for key, value in found.items() if value} | frames_origin(fit)
    return known | ({"thermal": fit["thermal"]} if "thermal" in fit else {})
