import gzip
import json
import os
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.calibration import text
from anyprec_quant.calibration.text import reader, record_files
from anyprec_quant.errors import AnyprecError

PROSE = "Café society, 你好 🙂\n\n  A second paragraph.\n"
CHAT = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Héllo"}]
RECORDS = [{"id": 1, "text": PROSE}, {"messages": CHAT}, {"text": "short"}]
SAMPLES = [PROSE, CHAT, "short"]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def read(path, data):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return [s.messages if isinstance(s, text.Chat) else "".join(s) for s in text.read_samples(path)]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be")],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_and_line_ends_read_as_the_clean_file(
    tmp_path, monkeypatch, mark, encoding, line_end, pack
):
    for name, clean, samples in (("a.txt", PROSE, [PROSE]), ("a.jsonl", LINES, SAMPLES)):
        data = pack((mark + clean).replace("\n", line_end).encode(encoding))
        for chunk_bytes in (1, 2**16):  # The first cuts every mark, character and line end.
            monkeypatch.setattr(reader, "CHUNK_BYTES", chunk_bytes)
            assert read(tmp_path / name, data) == samples


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a path for a pipe.")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_records_from_a_pipe(pack):
    output, entry = os.pipe()
    os.write(entry, pack(LINES.encode()))
    os.close(entry)
    first, chat, last = text.read_samples(f"/dev/fd/{output}")
    os.close(output)
    assert ["".join(first), chat.messages, "".join(last)] == SAMPLES


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", "\n  \n" + LINES.replace("}\n", "}\n\n").rstrip()),
        ("a.JSON", json.dumps(RECORDS, indent=2)),
        ("a.json", json.dumps([PROSE, {"text": None, "messages": CHAT}, "short"])),
        ("joined.jsonl", LINES.replace("}\n", "}\n\ufeff")),
        ("misnamed.txt", LINES),
        ("comment.jsonl", f"// exported today\n# by a tool\n{LINES}/* the\nend */"),
        ("fence.jsonl", f"```jsonl\n{LINES}```\n"),
        ("fence.txt", f"```json\n{json.dumps(RECORDS, indent=2)}\n```"),
        ("wrapped.json", json.dumps({"version": 1, "data": RECORDS})),
        ("bare_chat.jsonl", "\n".join(map(json.dumps, SAMPLES))),
        ("bare_chat.json", json.dumps(SAMPLES)),
        ("no_suffix", json.dumps(RECORDS, indent=2)),
    ],
)
def test_json_forms(tmp_path, name, content):
    assert read(tmp_path / name, content) == SAMPLES


@pytest.mark.parametrize(
    "content",
    [
        "[1] A footnote.",
        '{"a": 1} is JSON.',
        '"Quoted," he said.',
        '# Records\n```json\n{"text": "a"}\n```\nThat is one.',
        "Question, answer\nand so on, for ever",
    ],
)
def test_prose_that_starts_like_json_is_prose(tmp_path, content):
    assert read(tmp_path / "a.txt", content) == [content]


@pytest.mark.filterwarnings("ignore:Skipped")
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text(max_size=30), max_size=6), st.integers(1, 20), st.sampled_from([None, 1]))
def test_records_survive_any_cut_between_pieces(tmp_path_factory, texts, piece, indent):
    path = tmp_path_factory.getbasetemp() / "cut.json"
    records = [{"n": -1.5e3, "ok": True, "text": sample} for sample in texts]
    kept = [sample for sample in texts if sample.strip()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "CHUNK_BYTES", piece)
        assert read(path, json.dumps(records, indent=indent)) == kept
        assert read(path, "\n".join(map(json.dumps, records))) == kept
        assert read(path, "\n// a\n```\n/* b\n*/ ".join(map(json.dumps, records))) == kept


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", "one\ncafé".encode("cp1252"), "Line 2 .* byte 0xE9.* Save it as UTF-8"),
        ("a.txt", "one\rcafé\r".encode("mac-roman"), "Line 2 .* not UTF-8 text"),
        ("a.txt", b"one\r\n" * 20_000 + b"caf\xe9.", "Line 20,001 .* not UTF-8 text"),
        ("a.txt", "one\ntwo".encode("utf-16-le"), "no byte-order mark. Save it as UTF-8"),
        ("a.txt", PROSE.encode("utf-32"), "UTF-32.* Save it as UTF-8"),
        ("a.txt", b"one\ntwo\0", "Line 2 .* zero byte"),
        ("a.pdf", "%PDF-1.4\n", ".pdf is not supported"),
        ("a.txt", bytes(range(64)) + bytes(9), "binary"),
        ("a.txt", "text".encode("utf-16")[:-1], "not UTF-16-LE text.* damaged"),
        ("a.txt.gz", gzip.compress(PROSE.encode())[:-12], "damaged gzip"),
        ("a.parquet", b"PAR1....", "Parquet"),
        ("a.txt", "version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.jsonl", LINES + "{oops}\n" + LINES, "line 4 is not valid JSON"),
        ("a.jsonl", LINES + '{"text": "cut', "line 4 is not valid JSON"),
        ("a.json", json.dumps(RECORDS)[:-1], "ends inside a JSON array"),
        ("a.jsonl", LINES + '{"content": "x"}', r"line 4: .*\['content'\].*\"text\""),
        ("a.jsonl", "Here is your data:\n" + LINES, "line 1 is not valid JSON.*remove that line"),
        ("a.json", "Only prose.\n", "Name the file .txt"),
        ("a.jsonl", LINES + "/* open\n" + LINES, "line 4 is not valid JSON"),
        ("a.jsonl", '{"text": 3}', "holds no text"),
        ("a.jsonl", '{"messages": ["hi"]}', "holds no text"),
        ("a.jsonl", '{"text": "\\ud83d"}', "half of a character"),
        ("a.json", "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, name, data, message):
    with pytest.raises(AnyprecError, match=message):
        read(tmp_path / name, data)


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    for path in (tmp_path / "absent.txt", tmp_path):
        with pytest.raises(AnyprecError, match="Cannot read"):
            next(text.read_samples(path))


@pytest.mark.parametrize(
    ("name", "opening", "module"),
    [("a.json", '\n{"text": "', record_files), ("a.csv", 'text\n"', record_files)],
)
def test_an_endless_record_is_refused(tmp_path, monkeypatch, name, opening, module):
    monkeypatch.setattr(module, "MAX_RECORD_CHARACTERS", 100_000)
    with pytest.raises(AnyprecError, match=r"ine 2.* limit of 100,000"):
        read(tmp_path / name, opening + "a" * 500_000)
