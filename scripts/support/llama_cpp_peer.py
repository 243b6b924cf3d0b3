"""llama.cpp's quantizers, through the libraries that llama-cpp-python builds."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

try:
    import gguf
    import llama_cpp
except ImportError as error:
    raise SystemExit(f"Error: {error}. In the clone, run `pip install -e '.[llama]'`.") from None

# Its types of each size, in bits a weight. Q4_0 and Q5_0 are older forms of IQ4_NL and Q5_K.
TYPES = {
    3.4375: ("Q3_K", "IQ3_S"),
    4.25: ("IQ4_XS",),
    4.5: ("Q4_K", "IQ4_NL"),
    5.5: ("Q5_K",),
    6.5625: ("Q6_K",),
}


@cache
def _ggml() -> Any:
    folder = Path(llama_cpp.__file__).parent / "lib"
    path = next(p for p in folder.glob("*ggml-base.*") if p.suffix in (".so", ".dylib", ".dll"))
    library = ctypes.CDLL(str(path))
    address = ctypes.c_void_p
    count = ctypes.c_int64
    library.ggml_quantize_chunk.argtypes = [ctypes.c_int, address, address, *[count] * 3, address]
    library.ggml_quantize_chunk.restype = ctypes.c_size_t
    return library


def round_trip(rows: np.ndarray, importance: np.ndarray, kind: str) -> tuple[np.ndarray, int]:
    """Quantize [rows, columns] under an importance matrix: the values it keeps, and its bytes."""
    rows, importance = (np.ascontiguousarray(a, np.float32) for a in (rows, importance))
    number = gguf.GGMLQuantizationType[kind]
    if rows.shape[1] % gguf.GGML_QUANT_SIZES[number][0]:
        raise SystemExit(f"Error: {kind} cannot hold rows of {rows.shape[1]} columns.")
    stored = np.empty(rows.nbytes, np.uint8)
    nbytes = _ggml().ggml_quantize_chunk(
        number, rows.ctypes.data, stored.ctypes.data, 0, *rows.shape, importance.ctypes.data
    )
    return gguf.dequantize(stored[:nbytes].reshape(len(rows), -1), number), nbytes
