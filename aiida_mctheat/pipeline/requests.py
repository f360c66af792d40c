"""The steps that a script can ask for. The driver holds the structure, the forces, the reference and any Born charges.

Each `parameters` holds the settings of that step, and each temperature is in K.
"""

from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

from aiida_mctheat.mlip.correction import Picks
from aiida_mctheat.pipeline.script import Product, Request, Structure, Summary


class MeanCell(NamedTuple):
    """The mean primitive cell, with the frames if its step has made those too."""

    structure: Structure
    samples: Product | None = None


class Explored(NamedTuple):
    """The sane frames of a run, and `results` that say whether it was `stable`."""

    frames: Product
    results: Product


class Labelled(NamedTuple):
    """Labelled frames, and the `results` of the labelling or the whole training that gave them, with any warnings."""

    labels: Product
    results: Product


class Trained(NamedTuple):
    """A potential, its errors, and the data of its parity plots."""

    potential: Product
    results: Product
    parity: Product


class Primitive(Request[Structure]):
    """The symmetrised primitive cell of the given structure."""


class FindCell(Request[MeanCell]):
    """The mean cell by a sampler, which may `start` from the frames of another temperature."""

    step: str = field()
    parameters: Summary
    structure: Structure
    temperature: float
    start: Product | None


class SampleFrames(Request[Product]):
    """Frames about a mean cell, by NVT."""

    step = "nvt"
    parameters: Summary
    structure: Structure
    temperature: float


class MoreFrames(Request[Product]):
    """So many frames in all, from the run that gave some `samples`."""

    step: str = field()
    samples: Product
    frames: int


class FollowCell(Request[Product]):
    """The settings of the fit as the summary of a product, with the cutoffs of `cutoffs_in`."""

    parameters: Summary
    given: Structure
    mean: Structure
    of: str  # The step that makes the frames.
    sampling: Summary  # Its settings.


class Fit(Request[Product]):
    """Force constants. Any `labels` of a reference correct them, and so many `extremes` are among those."""

    step = "fit"
    parameters: Summary
    samples: Product
    labels: Sequence[Product] = ()
    extremes: int = 0


class Kappa(Request[list[Product]]):
    """The conductivity at each of some temperatures, which share their work."""

    step = "kappa"
    parameters: Summary
    force_constants: Product
    temperatures: Sequence[float]


class Assess(Request[Product]):
    """The results of one temperature. `Assessment` explains `trained`, `search` and `growth`."""

    force_constants: Product
    conductivity: Product
    labelling: Product | None
    trained: Summary | None
    search: Summary | None
    growth: Summary | None = None


class PickFrames(Request[Product]):
    """The frames of some samples that are `wanted` for a correction, beyond those that are `done`."""

    samples: Product
    done: Picks
    wanted: Picks


class Label(Request[Labelled]):
    """The reference's labels of some frames, in any `round` of a training."""

    step = "label"
    frames: Product
    round: int | None = None


class Explore(Request[Explored]):
    """Dynamics with the potential of a training so far."""

    step = "explore"
    parameters: Summary
    structure: Structure
    temperature: float
    potential: Product
    round: int


class ChooseFrames(Request[Product]):
    """The next cells to train on. `fit` is the `results` of the last potential, and `runs` the frames that it gave."""

    training: Summary
    explore: Summary
    structure: Structure
    temperatures: Sequence[float]
    round: int
    count: int
    fit: Product | None
    runs: Sequence[Product]


class FitPotential(Request[Trained]):
    """A potential for the labels of each round. Any `previous` one is first tested on the last of those."""

    step = "model"
    parameters: Summary
    structure: Structure
    labels: Sequence[Product]
    previous: Product | None


class Conclude(Request[Labelled]):
    """The end of a training, given why it stopped and the fits, the labels and the labellings of its rounds."""

    stop: str
    fits: Sequence[Trained]
    labels: Sequence[Product]
    labellings: Sequence[Product]
