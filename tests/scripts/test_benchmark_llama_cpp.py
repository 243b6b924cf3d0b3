"""The comparison with llama.cpp reads its files rightly, and cuts ours to their size."""

import benchmark_llama_cpp
import gguf
import pytest
from safetensors.torch import load_file
from tiny import byte_tokenizer, save_model

from anyprec_quant import evaluate
from anyprec_quant.calibration.windows import builtin_text

HEAD_DIM = 16


def write_gguf(model, path, kind):
    """With the rows of each head's two halves interleaved, as llama.cpp's converter has them."""
    writer = gguf.GGUFWriter(path, "llama")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2)
    for name, tensor in load_file(model / "model.safetensors").items():
        values = tensor.float().numpy()
        if "q_proj" in name or "k_proj" in name:
            order = [half * HEAD_DIM // 2 + i for i in range(HEAD_DIM // 2) for half in (0, 1)]
            values = values[[top + i for top in range(0, len(values), HEAD_DIM) for i in order]]
        own = gguf.GGMLQuantizationType[kind if values.ndim == 2 else "F32"]
        theirs = names.get_name(name, try_suffixes=(".weight",))
        writer.add_tensor(theirs, gguf.quantize(values, own), raw_dtype=own)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def test_both_sides_are_scored_at_one_size(tmp_path, capsys):
    model = save_model(tmp_path / "model", intermediate_size=128, initializer_range=0.2)
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = "{% for m in messages %}<s>{{ m.content }}</s>{% endfor %}"
    tokenizer.save_pretrained(model)
    (tmp_path / "peer").mkdir()
    for kind in ("Q5_1", "Q8_0"):
        write_gguf(model, tmp_path / f"peer/{kind}.gguf", kind)
    (text := tmp_path / "text.txt").write_text(builtin_text()[:256], encoding="utf-8")
    unused = ["--converter=none", "--programs=none", "--imatrix-text=none"]
    flags = [f"--work={tmp_path}", f"--text=prose={text}", f"--plot={tmp_path / 'plot.png'}"]
    benchmark_llama_cpp.main(
        [str(model), *unused, *flags, "--windows=1", "--skip=0", "--kinds", "Q5_1", "Q8_0"]
    )
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    narrow, wide = (row[2].replace(",", "").split() for row in rows[2:4])
    assert 0 < float(wide[0]) < 0.1 * float(narrow[0])
    size = benchmark_llama_cpp.tensor_bytes(tmp_path / "peer/Q5_1.gguf")
    [ours] = evaluate(tmp_path / "compact", reference=model, text=text, size=size).widths
    assert float(narrow[1]) == pytest.approx(ours.kl.value, rel=0.05)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
