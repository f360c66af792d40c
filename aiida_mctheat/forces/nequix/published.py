"""The published models, in the folder where the Nequix package also keeps them."""

import hashlib
import urllib.request
from pathlib import Path

from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.files import write_file
from aiida_mctheat.forces.nequix.weights import read_network

ADDRESS = "https://github.com/atomicarchitects/nequix/raw/9c852a9c4cce69ae5e75bc5a2cf670be21ff8c28/models"
CACHE = "~/.cache/nequix/models"
SHA256 = {
    "nequix-oam-1-pft": "4ce693d68886512aab50c84ea2400efd68163e11155f7c7babe98e695177e809",
    "nequix-oam-1": "6a43475eaeb32a7a049f36c1306d78aa1e7a17e8af37aeda7901c8fec0ca845c",
    "nequix-omat-1": "2d0802ae7f5915cb488c44d25649d98404a103697e6500abb40f515e003a46a6",
    "nequix-mp-1-pft": "a88aeaed71fd447572dc57af21d469207d7737b85a6dbb66f8c38156f175c5f1",
    "nequix-mp-1": "1647af8e627e1afa11e2bfadeab0797326513a521afd7dd01606a96f56783eee",
}
TIMEOUT = 60
"""Seconds."""


def _is_whole(path: Path) -> bool:
    try:
        return path.is_file() and bool(read_network(path))
    except FormatError:
        return False


def fetch(name: str) -> Path:
    """The file of one of the models, which is downloaded unless the cache has it whole."""
    path, address = Path(CACHE, f"{name}.nqx").expanduser(), f"{ADDRESS}/{name}.nqx"
    if _is_whole(path):
        return path
    try:
        with urllib.request.urlopen(address, timeout=TIMEOUT) as response:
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
