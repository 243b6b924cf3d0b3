"""Run llama.cpp's converter on many folders in one process, each to FOLDER.gguf in float32.

    python llama_cpp_converter.py LLAMA_CPP_SOURCE FOLDER...

It leaves the tokenizers out, since the converter takes only those of published models.
"""

import sys
from pathlib import Path


def main(source, *folders):
    sys.path.insert(0, source)
    from conversion import ModelBase, ModelType, get_model_architecture, get_model_class
    from conversion.base import TextModel, gguf

    TextModel.prepare_metadata = ModelBase.prepare_metadata
    for folder in map(Path, folders):
        name = get_model_architecture(ModelBase.load_hparams(folder, False), ModelType.TEXT)
        converter = get_model_class(name)
        converter.no_mtp = b'"mtp.' not in (folder / "model.safetensors").read_bytes()
        converter(folder, gguf.LlamaFileType.ALL_F32, folder.with_suffix(".gguf")).write()


if __name__ == "__main__":
    main(*sys.argv[1:])
