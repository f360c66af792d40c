"""The file of a model: a line of JSON with its settings, and then its arrays in NumPy's format, one after another."""

import hashlib
import itertools
import json
import math
import re
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from aiida_mctheat.core import Array, FormatError
from aiida_mctheat.core.files import write_file
from aiida_mctheat.forces.nequix.convolution import Convolution, paths
from aiida_mctheat.forces.nequix.layer import Layer

ADDRESS = "https://github.com/atomicarchitects/nequix/raw/9c852a9c4cce69ae5e75bc5a2cf670be21ff8c28/models"
CACHE = "~/.cache/nequix/models"  # The Nequix package keeps the published models there too.
SHA256 = {
    "nequix-oam-1-pft": "4ce693d68886512aab50c84ea2400efd68163e11155f7c7babe98e695177e809",
    "nequix-oam-1": "6a43475eaeb32a7a049f36c1306d78aa1e7a17e8af37aeda7901c8fec0ca845c",
    "nequix-omat-1": "2d0802ae7f5915cb488c44d25649d98404a103697e6500abb40f515e003a46a6",
    "nequix-mp-1-pft": "a88aeaed71fd447572dc57af21d469207d7737b85a6dbb66f8c38156f175c5f1",
    "nequix-mp-1": "1647af8e627e1afa11e2bfadeab0797326513a521afd7dd01606a96f56783eee",
}


class UnknownNetworkError(FormatError):
    """The arrays are whole, but not those of a network that we can evaluate."""


class Network(NamedTuple):
    """The weights and the settings of a model."""

    numbers: list[int]  # The atomic numbers, in the order of the input.
    offsets: Array  # (elements,) their energies, eV.
    layers: list[Layer]
    readout: Array  # (channels,) from the last scalars to eV.
    cutoff: float  # Å.
    highest: int  # The highest degree of the harmonics.


def _array(stream: IO[bytes], *shape: int) -> Array:
    array = np.lib.format.read_array(stream, allow_pickle=False)
    if array.shape != shape:
        raise UnknownNetworkError(f"it has an array of shape {array.shape} where one of {shape} is expected")
    return array.astype(np.float32)


def _linear(stream: IO[bytes], rows: Sequence[int], columns: Sequence[int], divisor: float = 1) -> list[Array]:
    """A matrix for each degree that both sides have. Each is stored without its factor of 1/√rows."""
    return [_array(stream, a, b) / math.sqrt(a * divisor) for a, b in zip(rows, columns, strict=False)]


def _layer(stream: IO[bytes], settings: dict[str, Any], inputs: Sequence[int], outputs: Sequence[int]) -> Layer:
    """The next layer, for so many channels of each degree."""
    routes = paths(len(inputs), settings["lmax"] + 1, len(outputs))
    sums = [sum(inputs[path.feature] for path in routes if path.result == degree) for degree in range(len(outputs))]
    sizes = settings["radial_basis_size"], *[settings["radial_mlp_size"]] * settings["radial_mlp_layers"], sum(sums)
    radial = [_array(stream, *shape) for shape in itertools.pairwise(sizes)]
    with_gates = sum(outputs), *outputs[1:]
    before = _linear(stream, inputs, inputs)
    after = _linear(stream, sums, with_gates, settings["avg_n_neighbors"])
    skip = _linear(stream, inputs, with_gates)
    gains = [_array(stream, count) for count in with_gates] if settings["layer_norm"] else []
    envelope = float(settings["cutoff"]), float(settings["radial_polynomial_p"])
    return Layer(before, Convolution(inputs, routes, radial, envelope), after, skip, gains)


def _hidden_channels(settings: dict[str, Any]) -> list[int]:
    """By degree, from a text such as `128x0e + 64x1o`."""
    terms = settings["hidden_irreps"].replace(" ", "").split("+")
    found = [re.fullmatch(rf"(\d+)x{degree}{'eo'[degree % 2]}", term) for degree, term in enumerate(terms)]
    if not all(found) or len(terms) > settings["lmax"] + 1:
        raise UnknownNetworkError(f"its features {settings['hidden_irreps']} are not one of each degree up to lmax")
    if settings["index_weights"]:
        raise UnknownNetworkError("it has weights for each element")
    return [int(each[1]) for each in found if each]


def read_network(path: Path) -> Network:
    """Read a `.nqx` file. Like the package, it ignores what follows the weights."""
    try:
        with path.open("rb") as stream:
            settings = json.loads(stream.readline())
            numbers, hidden = sorted(settings["atomic_numbers"]), _hidden_channels(settings)
            offsets = _array(stream, len(numbers)).astype(float) + settings["shift"]
            channels = [len(numbers)], *[hidden] * (settings["n_layers"] - 1), hidden[:1]
            layers = [_layer(stream, settings, *each) for each in itertools.pairwise(channels)]
            readout = settings["scale"] * _linear(stream, hidden, [1])[0][:, 0]
        return Network(numbers, offsets, layers, readout, float(settings["cutoff"]), settings["lmax"])
    except (ValueError, KeyError, TypeError, EOFError) as error:
        raise FormatError(f"{path.name} is no whole Nequix model ({type(error).__name__}: {error})") from None


def fetch(name: str) -> Path:
    """The file of a published model, which is downloaded unless the cache has it whole."""
    path, address = Path(CACHE, f"{name}.nqx").expanduser(), f"{ADDRESS}/{name}.nqx"
    with suppress(FormatError):
        if path.is_file() and read_network(path):
            return path
    try:
        with urllib.request.urlopen(address, timeout=60) as response:
            content = response.read()
    except Exception as error:  # those of sockets, TLS and HTTP share no class
        raise FormatError(
            f"{address} cannot be downloaded ({error}). Fetch it elsewhere, and give the file or put it in {CACHE}"
        ) from None
    if hashlib.sha256(content).hexdigest() != SHA256[name]:
        raise FormatError(f"what came from {address} is not the published model. Fetch it elsewhere, and give the file")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, content)
    return path
