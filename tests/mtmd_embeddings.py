"""Save the embeddings that llama.cpp's multimodal library makes of a picture or a sound.

    python mtmd_embeddings.py LIBRARY TEXT_MODEL PROJECTOR INPUT.npy OUTPUT.npy

None of llama.cpp's programs prints them. This is a process of its own because the library aborts
on a bad file. The structures are those of mtmd.h in the build that `.ci/run` installs.
"""

import ctypes
import sys
from ctypes import POINTER, Structure, byref, c_bool, c_char_p, c_float, c_int, c_size_t, c_void_p

import numpy as np

TEXT_CHUNK = 0


class ModelParams(Structure):
    _fields_ = [("unread", c_void_p * 9)]


class ContextParams(Structure):
    _fields_ = [
        ("use_gpu", c_bool),
        ("print_timings", c_bool),
        ("n_threads", c_int),
        ("markers", c_void_p * 2),
        ("flash_attn_type", c_int),
        ("warmup", c_bool),
        ("image_token_limits", c_int * 2),
        ("callback", c_void_p * 2),
    ]


class InputText(Structure):
    _fields_ = [("text", c_char_p), ("add_special", c_bool), ("parse_special", c_bool)]


def embed(library, text_model, projector, given):
    """`given` is uint8 [height, width, 3] or float32 [samples]. Returns [tokens, width]."""

    def call(name, returns, *arguments):
        function = getattr(library, name)
        function.restype = returns
        return function(*arguments)

    def make(name, *arguments):
        pointer = call(name, c_void_p, *arguments)
        assert pointer, f"{name} failed"
        return c_void_p(pointer)

    call("llama_backend_init", None)
    defaults = call("llama_model_default_params", ModelParams)
    model = make("llama_model_load_from_file", text_model.encode(), defaults)
    params = call("mtmd_context_params_default", ContextParams)
    params.use_gpu, params.warmup, params.n_threads = False, False, 1
    params.flash_attn_type = 0  # It would round the keys and the values to float16.
    context = make("mtmd_init_from_file", projector.encode(), model, params)
    data = c_void_p(given.ctypes.data)
    if given.ndim == 1:
        bitmap = make("mtmd_bitmap_init_from_audio", c_size_t(len(given)), data)
    else:
        bitmap = make("mtmd_bitmap_init", given.shape[1], given.shape[0], data)
    chunks = make("mtmd_input_chunks_init")
    text = InputText(call("mtmd_default_marker", c_char_p), False, True)
    assert not call(
        "mtmd_tokenize", c_int, context, chunks, byref(text), byref(bitmap), c_size_t(1)
    )
    width = call("llama_model_n_embd_inp", c_int, model)
    embeddings = []
    for index in range(call("mtmd_input_chunks_size", c_size_t, chunks)):
        chunk = make("mtmd_input_chunks_get", chunks, c_size_t(index))
        if call("mtmd_input_chunk_get_type", c_int, chunk) != TEXT_CHUNK:
            assert not call("mtmd_encode_chunk", c_int, context, chunk)
            tokens = call("mtmd_input_chunk_get_n_tokens", c_size_t, chunk)
            output = call("mtmd_get_output_embd", POINTER(c_float), context)
            embeddings.append(np.ctypeslib.as_array(output, (tokens, width)).copy())
    return np.concatenate(embeddings)


if __name__ == "__main__":
    library, text_model, projector, given, output = sys.argv[1:]
    np.save(output, embed(ctypes.CDLL(library), text_model, projector, np.load(given)))
