"""Checkpoints written and read with the safetensors library, not with the code under test."""

import json
import sys

import ml_dtypes
import numpy as np
from safetensors.numpy import load_file, save_file

from anyprec_quant import quantize

UP = "model.layers.0.mlp.up_proj.weight"
COMMAND = [sys.executable, "-m", "anyprec_quant"]


def normal(*shape, dtype=ml_dtypes.bfloat16, scale=0.02, random_state=0):
    return (scale * np.random.default_rng(random_state).standard_normal(shape)).astype(dtype)


def save_source(folder, tensors=None, shards=1, **config):
    """A folder that passes for a Llama, as long as nothing runs the model."""
    tensors = {UP: normal(8, 96)} if tensors is None else tensors
    folder.mkdir(parents=True)
    settings = {"model_type": "llama", "num_hidden_layers": 100} | config
    (folder / "config.json").write_text(json.dumps(settings))
    if shards == 1:
        save_file(tensors, folder / "model.safetensors")
        return folder
    index = {name: f"model-{i % shards}.safetensors" for i, name in enumerate(tensors)}
    for shard in set(index.values()):
        save_file({n: t for n, t in tensors.items() if index[n] == shard}, folder / shard)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": index}))
    return folder


def quantize_plainly(source, output, **options):
    """Quantize in this process, with equal importances, and return the output."""
    quantize(source, output, **({"calibration": "none", "workers": 1} | options))
    return output


def load_tensors(folder):
    return {n: t for path in folder.glob("*.safetensors") for n, t in load_file(path).items()}


def file_bytes(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def decode(tensors, name, bits, columns):
    """docs/format.md, followed to the letter: float32 [rows, columns]."""
    planes = np.unpackbits(tensors[name][:bits], axis=2, bitorder="little")[:, :, :columns]
    codes = sum(plane.astype(int) << (bits - 1 - i) for i, plane in enumerate(planes))
    return np.take_along_axis(tensors[f"{name}_lut{bits}"], codes, axis=1).astype(np.float32)
