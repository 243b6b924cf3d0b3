"""16-bit GGUF files as another tool would write them, with the `gguf` package's own writer."""

import gguf
import numpy as np
from gguf import GGMLQuantizationType, GGUFReader, GGUFValueType
from gguf_support import describe, float32_tensors

from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.source.source import open_source

BRIEF = {"samples": 1, "seq_len": 32, "workers": 1}
BLIND = {"calibration": "none", "workers": 1}


def converted(folder):
    """The architecture, the metadata and the float32 tensors of a built-in family's model."""
    contents = describe(folder)
    tokenizer = tokenizer_metadata(open_source(folder), contents.vocabulary_size, False)
    return contents.architecture, contents.metadata | tokenizer, float32_tensors(contents)


def write_foreign(path, architecture, metadata, tensors, kind="BF16", kinds=(), **splitting):
    """Write matrices as `kind`, unless `kinds` names another type, and the rest in float32."""
    writer = gguf.GGUFWriter(path, architecture, **splitting)
    for key, entry in metadata.items():
        writer.add_key_value(key, entry.value, entry.type, entry.sub_type)
    if "general.alignment" in metadata:
        writer.data_alignment = metadata["general.alignment"].value
    for name, values in tensors.items():
        is_matrix = values.ndim > 1 and "gate_inp" not in name and "position" not in name
        own = GGMLQuantizationType[dict(kinds).get(name, kind if is_matrix else "F32")]
        writer.add_tensor(name, gguf.quantize(np.ascontiguousarray(values), own), raw_dtype=own)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def stored_tensors(path):
    return {t.name: (t.tensor_type.name, t.data.tobytes()) for t in GGUFReader(path).tensors}


def stored_metadata(path):
    """Each value's bytes, with those of its types."""
    fields = GGUFReader(path).fields.items()
    return {k: b"".join(p.tobytes() for p in f.parts[2:]) for k, f in fields if "GGUF." not in k}


def entry(value, kind, of=None):
    return gguf.GGUFValue(value, GGUFValueType[kind], of and GGUFValueType[of])
