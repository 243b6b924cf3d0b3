import io
import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from handmade import COMMAND, file_bytes

from anyprec_quant import quantize
from anyprec_quant.cli import reports
from anyprec_quant.cli.main import main
from anyprec_quant.cli.terminal import converse, show
from anyprec_quant.quality.verdict import KL_MEANING, Check, CheckedSize, judge


def test_every_command_in_turn(anyprec, tiny_llama):
    Path("text.txt").write_text("Some words to score, and a few more.")
    assert "14 tensors" in anyprec("calibrate", tiny_llama, "saved", "--text", "text.txt")
    assert "mlp.up_proj" in anyprec("quantize", tiny_llama, "--dry-run")
    printed = anyprec("quantize", tiny_llama, "out", "--importance", "saved", "--workers", 1)
    for width in json.loads(anyprec("inspect", "out", "--json"))["widths"]:
        row = [str(width["bits"]), f"{width['error']:.2%}", f"{width['bits_per_weight']:.2f}"]
        assert row in [line.split()[:3] for line in printed.splitlines()]
    assert printed.endswith("Next: anyprec chat out\n") and "With --compact" in printed
    anyprec("export", "out", "narrow", "--bits", 4)
    assert "importance=file" in anyprec("inspect", "narrow")
    evaluate = ["evaluate", "narrow", "--text=text.txt", "--reference", tiny_llama, "--seq-len=9"]
    kl = json.loads(anyprec(*evaluate, "--json"))["widths"][0]["kl"]
    assert f"{kl['value']:.6f} +/- {kl['standard_error']:.6f}" in anyprec(*evaluate, "--plot=a.svg")
    generate = ["generate", "narrow", "Hello", "--bits=3,4", "--max-new-tokens=5"]
    texts = [generation["text"] for generation in json.loads(anyprec(*generate, "--json"))]
    assert anyprec(*generate) == f"{texts[0]}\n{texts[1]}\n"


def test_one_window_at_two_sizes_in_bytes(anyprec, compact_checkpoint):
    flags = ["--size=300000,400000", "--samples=1", "--seq-len=2"]
    head, table, _, advice = anyprec("evaluate", compact_checkpoint, *flags).split("\n\n")
    assert head == "Predicted 1 token in 1 piece of text. Standard errors need two pieces or more."
    assert len(table.splitlines()) == 3 and "KL" not in table
    assert "--reference" in advice


def test_a_report_says_how_good_the_result_is_and_what_to_do_next(anyprec, tiny_llama):
    printed = anyprec("quantize", tiny_llama, "out", "--calibration=none", "--workers=1")
    assert "a plain checkpoint that runs at 3 to 8 bits" in printed
    assert "Its quality was not measured." in printed
    command = re.search("To measure its quality: anyprec (.*)", printed)[1]
    scores = anyprec(*shlex.split(command), "--bits=8", "--samples=2", "--seq-len=16")
    assert KL_MEANING in scores
    assert scores.endswith("- At 8 bits, it is practically the same as the original.\n")


@pytest.mark.parametrize(("kl", "advised"), [(0.05, False), (0.07, True)])
def test_a_poor_result_gets_advice(tiny_llama, tmp_path, kl, advised):
    report = quantize(tiny_llama, tmp_path / "out", bpw=5, calibration="none", workers=1)
    check = Check(255, [CheckedSize(5.0, kl, 0.9, judge(kl), None)], {})
    printed = reports.quantized(replace(report, check=check), "org/model", "out")
    assert ("a larger --bpw or --size" in printed) == advised
    assert "anyprec evaluate out\n" in printed


def test_a_flag_can_switch_off_what_the_recipe_switched_on(anyprec, tiny_llama):
    Path("recipe.toml").write_text("refine = true\ndistill = true\ndry-run = true")
    printed = anyprec(
        "quantize", tiny_llama, "out", "--config=recipe.toml", "--no-refine", "--json"
    )
    recipe = json.loads(printed)["recipe"]
    assert (recipe["refine"], recipe["distill"]) == (False, True)


@pytest.mark.parametrize(
    "arguments",
    [
        ["quantize", "missing/model/folder", "out"],
        ["quantize", ".", "out", "--seed-bits", "three"],
        ["quantize", ".", "out", "--config", "new\nline\x1b[31m"],
        ["inspect", "."],
        ["evaluate", "."],
    ],
)
def test_a_mistake_gets_one_error_line(tmp_path, arguments):
    result = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode != 0 and result.stdout == ""
    assert result.stderr.splitlines()[-1].startswith("Error: ")
    assert "Traceback" not in result.stderr and "\x1b" not in result.stderr
    assert not any(tmp_path.iterdir())


def test_a_bad_value_is_named_by_its_flag(tiny_llama, tmp_path):
    with pytest.raises(SystemExit, match="Error: --seed-bits must be from 2 to 8, not 9"):
        main(["quantize", str(tiny_llama), str(tmp_path / "out"), "--seed-bits=9"])


def test_a_mistyped_folder_gets_the_nearest(tiny_checkpoint, monkeypatch):
    monkeypatch.chdir(tiny_checkpoint.parents[1])
    folder = tiny_checkpoint.parent.name
    with pytest.raises(SystemExit, match=f"no folder .* Did you mean {folder}/quantized"):
        main(["inspect", f"{folder}/quantised"])


@pytest.mark.parametrize("command", [["evaluate"], ["calibrate", "out"]])
def test_a_missing_text_is_refused_before_the_model_is_opened(command):
    with pytest.raises(SystemExit, match=r"Cannot read missing\.txt"):
        main([command[0], "no/such/model", *command[1:], "--text=missing.txt"])


def test_a_log_gets_whole_lines_and_only_ours(tiny_checkpoint):
    command = [*COMMAND, "evaluate", tiny_checkpoint, "--text=/dev/stdin", "--bits=3"]
    result = subprocess.run(command, input=b"From a pipe." * 25, capture_output=True, check=True)
    log = result.stderr.decode().split("\n")
    assert b"Predicted 299 tokens" in result.stdout
    assert log.pop() == "" and "1window" in log[-1]
    assert all(line.startswith("Evaluating") and line.isprintable() for line in log)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "quantize", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and "--seed-bits" in result.stdout
    assert not imported & {"numpy", "numba", "torch", "transformers", "huggingface_hub"}


def test_the_script_is_the_command(tiny_llama, tiny_checkpoint, tmp_path):
    script = Path(__file__).parents[2] / "scripts/quantize.py"
    command = [sys.executable, script, tiny_llama, tmp_path / "out", "--calibration", "none"]
    subprocess.run(command, check=True)
    assert file_bytes(tmp_path / "out") == file_bytes(tiny_checkpoint)


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_prompt_from_stdin(anyprec, tiny_checkpoint, monkeypatch, encoding):
    pipe(monkeypatch, "Olé\r\ntwo\r\n".encode(encoding))
    [result] = json.loads(anyprec("generate", tiny_checkpoint, "-", "--max-new-tokens=1", "--json"))
    assert result["prompt_tokens"] == len("Olé\ntwo".encode())


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "no text on stdin"), (b"a\nOl\xe9", "Line 2 of stdin is not UTF-8")]
)
def test_stdin_that_is_no_prompt(monkeypatch, data, cause):
    pipe(monkeypatch, data)
    with pytest.raises(SystemExit, match=cause):
        main(["generate", "model", "-"])


def test_a_chat_through_a_pipe(anyprec, compact_checkpoint, monkeypatch):
    lines = [
        "Hi",
        "",
        "/bits: 4",
        "/etc/hosts?",
        "/clear",
        "/bpw 3.5",
        "//bits ",
        "/quit",
        "Unread",
    ]
    pipe(monkeypatch, "\n".join(lines).encode())
    flags = ["--bits=3", "--max-new-tokens=2", "--json"]
    answers = list(map(json.loads, anyprec("chat", compact_checkpoint, *flags).splitlines()))
    assert [answer["bits"] for answer in answers] == [3, 4, pytest.approx(3.5, abs=0.04)]
    assert answers[2]["prompt_tokens"] == len("User: /bits\nAssistant:")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("/bit 4", "no command /bit"),
        ("/bits 3.5", "use /bpw 3.5"),
        ("/bpw 4", "/bpw and /size need.* Use /bits, .* --compact"),
        ("/file my--size.txt", "my--size.txt"),
    ],
)
def test_a_mistake_in_a_pipe_ends_the_chat(tiny_checkpoint, monkeypatch, capsys, line, cause):
    pipe(monkeypatch, f"{line}\nHi\n".encode())
    with pytest.raises(SystemExit, match=cause):
        main(["chat", str(tiny_checkpoint)])
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("turn", ["?", "é"])
def test_a_short_first_turn_is_answered_while_the_pipe_is_open(monkeypatch, turn):
    class Heard(Exception):
        pass

    def say(text, **_):
        raise Heard(text)

    written = [f"{turn}\n".encode()]  # A second read would wait for ever. Here it fails.
    buffer = SimpleNamespace(read1=lambda _: written.pop())
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=buffer, isatty=lambda: False))
    with pytest.raises(Heard, match=re.escape(turn)):
        converse(SimpleNamespace(say=say), as_json=False)


def test_a_chat_with_nothing_on_stdin_says_so(tiny_checkpoint, monkeypatch):
    pipe(monkeypatch, b"")
    with pytest.raises(SystemExit, match="no text on stdin"):
        main(["chat", str(tiny_checkpoint)])


def test_several_mixes_in_one_flag(anyprec, compact_checkpoint):
    flags = ["--bpw=3.5,5", "--max-new-tokens=1", "--json"]
    results = json.loads(anyprec("generate", compact_checkpoint, "Hi", *flags))
    assert [result["bits"] for result in results] == pytest.approx([3.5, 5], abs=0.04)


def test_the_next_command_is_one_that_the_shell_finds(anyprec, tiny_llama, monkeypatch):
    monkeypatch.setattr(sys, "argv", [".venv/bin/anyprec"])
    monkeypatch.setenv("PATH", "")
    printed = anyprec("quantize", tiny_llama, "my out", "--config=data-free", "--workers=1")
    assert printed.endswith("Next: .venv/bin/anyprec chat 'my out'\n")
    assert "times larger" in printed  # Its rows are short, so its codebooks are large.


def test_a_model_cannot_steer_the_terminal(monkeypatch):
    screen, line = os.openpty()
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(line, "w", encoding="utf-8") as stdout:
        monkeypatch.setattr(sys, "stdout", stdout)
        show("é\t\x1b[2J\x9b\r.")
        monkeypatch.undo()
        assert shown.read(100).decode() == "é\t\\x1b[2J\\x9b."


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("quantize SOURCE out --bits 4", "no --bits.*--bpw N.*--parent-bits N"),
        ("quantize SOURCE out --seed=42", "no --seed. Use --random-state"),
        ("generate PACKED Hi --seed 42", "no --seed. Use --random-state"),
        ("quantize SOURCE", "no OUT"),
        ("quantize SOURCE out --bpw 3 --bpw 4", "takes one --bpw"),
        ("quantize SOURCE out.gguf Q4_K_M", "such as Q4_K_M goes with --type"),
        ("quantize SOURCE out.gguf --size iq4_xs", "such as iq4_xs goes with --type"),
        ("quantize SOURCE out.gguf --outtype q8_0", "no --outtype. Give it with --type"),
        ("quantize SOURCE out.gguf --output-tensor-type q8_0", "Use --tensor-type"),
        ("quantize SOURCE out.GGUF --distill", "not for a GGUF file"),
        ("generate PACKED Hi --bits 3.5", "--bits must be a whole number.*--bpw 3.5"),
        ("evaluate PACKED --bits 3,4.5", "--bpw 4.5"),
        ("evaluate PACKED --bits 3-8", "such as 3,8"),
        ("evaluate PACKED --bpw 3,5", r"--bpw must have.*Write 3\.5, or 3\.0,5\.0"),
        ("quantize SOURCE out --bpw 4bit", "--bpw must be a number.*'4bit'"),
        ("export PACKED out --size 1,5GB", "--size must be like.*'1,5GB'. A comma there could be"),
        ("export PACKED out --size 858398720,900000000", "got 858398720 and 900000000"),
        ("export PACKED out --size 1GB,2GB", "takes one --size, and got 1GB and 2GB"),
        ("export PACKED x.gguf", "Quantize the original"),
        ("export PACKED out --format GGUF", "Quantize the original"),
        ("export PACKED out --bits 3 --bits 8", "takes one --bits, and got 3 and 8"),
        ("export PACKED out --bits 3,8", "takes one --bits"),
        # Arguments in the wrong order must cost nobody a model.
        ("quantize out SOURCE", "not even --overwrite replaces it"),
        ("quantize PACKED SOURCE --overwrite", "not even --overwrite replaces it"),
        ("calibrate out SOURCE", "out is not a folder"),
        ("export out PACKED --overwrite", "out is not a folder"),
        ("generate Hello PACKED", "Hello is not a folder"),
        ("quantize SOURCE PACKED", r"Error: \S+ exists"),
    ],
)
def test_common_mistakes_get_their_cure(
    tiny_llama, tiny_checkpoint, tmp_path, monkeypatch, arguments, advice
):
    monkeypatch.chdir(tmp_path)
    folders = {"SOURCE": str(tiny_llama), "PACKED": str(tiny_checkpoint)}
    with pytest.raises(SystemExit, match=advice):
        main([folders.get(word, word) for word in arguments.split()])
    assert not any(tmp_path.iterdir())
