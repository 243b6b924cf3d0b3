"""llama.cpp's quantizers and its decoder, through the libraries that llama-cpp-python builds."""

import ctypes
import time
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


def write_gguf(path: Path, config: dict[str, Any], tensors: dict[str, Any]) -> None:
    """Write a `RandomModel`'s stored tensors as GGUF, with no tokenizer: enough to time."""
    writer = gguf.GGUFWriter(path, config["model_type"])
    blocks = config["num_hidden_layers"]
    writer.add_block_count(blocks)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    width = config["head_dim"]
    writer.add_key_length(width)
    writer.add_value_length(width)
    writer.add_rope_dimension_count(width)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_vocab_size(config["vocab_size"])
    writer.add_tokenizer_model("no_vocab")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[config["model_type"].upper()], blocks)
    for name, tensor in tensors.items():
        values = tensor.read()
        theirs = names.get_name(name, try_suffixes=(".weight",))
        if values.ndim == 1:
            writer.add_tensor(theirs, values.astype(np.float32))
        else:
            writer.add_tensor(
                theirs, values.view(np.uint8), raw_dtype=gguf.GGMLQuantizationType.BF16
            )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


@llama_cpp.llama_log_callback
def _silence(*_: object) -> None:
    pass


def quantize_gguf(source: Path, target: Path, kind: str, threads: int) -> None:
    """What `llama-quantize SOURCE TARGET KIND THREADS` does."""
    llama_cpp.llama_log_set(_silence, None)
    llama_cpp.llama_backend_init()
    settings = llama_cpp.llama_model_quantize_default_params()
    settings.ftype = gguf.LlamaFileType[f"MOSTLY_{kind}"]
    settings.nthread = threads
    if llama_cpp.llama_model_quantize(bytes(source), bytes(target), ctypes.byref(settings)):
        raise SystemExit(f"Error: llama.cpp could not quantize {source}.")


@cache
def _context(path: Path, threads: int) -> Any:
    llama_cpp.llama_log_set(_silence, None)
    llama_cpp.llama_backend_init()
    model = llama_cpp.llama_model_load_from_file(
        bytes(path), llama_cpp.llama_model_default_params()
    )
    if not model:
        raise RuntimeError(f"llama.cpp could not load {path}.")
    settings = llama_cpp.llama_context_default_params()
    settings.n_ctx = 512
    settings.n_threads = threads
    settings.n_threads_batch = threads
    return llama_cpp.llama_init_from_model(model, settings)


def generate(path: Path, threads: int, prompt: int, tokens: int, vocabulary: int) -> list[float]:
    """The seconds until each new token, the likeliest, from a prompt of this length."""
    context = _context(path, threads)
    waiting = list(range(prompt))
    times = []
    llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(context), True)
    for _ in range(tokens):
        start = time.perf_counter()
        ids = (llama_cpp.llama_token * len(waiting))(*waiting)
        if llama_cpp.llama_decode(context, llama_cpp.llama_batch_get_one(ids, len(waiting))):
            raise RuntimeError(f"llama.cpp could not run {path}.")
        logits = np.ctypeslib.as_array(llama_cpp.llama_get_logits_ith(context, -1), (vocabulary,))
        waiting = [int(logits.argmax())]
        times.append(time.perf_counter() - start)
    return times


def instruction_sets() -> str:
    llama_cpp.llama_backend_init()
    return llama_cpp.llama_print_system_info().decode()
