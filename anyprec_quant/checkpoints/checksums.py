"""Each stored tensor's CRC-32. It is put together from those of the pieces that workers write."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng  # zlib's CRC-32, but faster, and it can join two.

from anyprec_quant.progress import progress_bar

from .page_cache import read_once
from .tensorfile import DTYPES, StoredTensor

_VALUES_AT_ONCE = 2**24


class Piece(NamedTuple):
    """A run of a tensor's bytes, from the flat element `at` on."""

    tensor: str
    at: int
    nbytes: int
    crc: int


def write_piece(tensor: StoredTensor, array: np.ndarray, at: int = 0) -> Piece:
    """Do what `StoredTensor.write` does, and sum the bytes while they are in the cache."""
    data = np.ascontiguousarray(array, DTYPES[tensor.dtype])
    tensor.write(data, at)
    return Piece(tensor.name, at, data.nbytes, _crc(data))


def join_pieces(names: Iterable[str], pieces: Iterable[Piece]) -> dict[str, str]:
    """The checksums of tensors that the pieces cover exactly once."""
    sums: dict[str, int] = defaultdict(int)
    for piece in sorted(pieces):
        sums[piece.tensor] = zlib_ng.crc32_combine(sums[piece.tensor], piece.crc, piece.nbytes)
    return {name: f"{sums[name]:08x}" for name in names}


def checksum(data: np.ndarray) -> str:
    return f"{_crc(np.ascontiguousarray(data)):08x}"


def read_checksums(tensors: Mapping[str, StoredTensor]) -> dict[str, str]:
    """The checksums of tensors as they are on the disk."""
    pieces = []
    total = sum(tensor.nbytes for tensor in tensors.values())
    with progress_bar("Checksums", total=total, unit="B", unit_scale=True) as bar:
        for name, tensor in tensors.items():
            for start in range(0, tensor.size, _VALUES_AT_ONCE):
                with read_once(tensor, start, min(start + _VALUES_AT_ONCE, tensor.size)) as data:
                    pieces.append(Piece(name, start, data.nbytes, _crc(data)))
                bar.update(pieces[-1].nbytes)
    return join_pieces(tensors, pieces)


def _crc(data: np.ndarray) -> int:
    return zlib_ng.crc32(data.reshape(-1).view(np.uint8).data)
