import sys
import threading

from anyprec_quant import progress


def test_a_long_step_is_named_and_a_quick_one_is_not(monkeypatch, capsys):
    with progress.show_status("Blinking"):
        pass
    assert capsys.readouterr().err == ""

    class FakeStderr:
        text = ""
        written = threading.Event()

        def write(self, text):
            self.text += text

        def flush(self):
            self.written.set()

        def isatty(self):
            return False

    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", log := FakeStderr())
    with progress.show_status("Waiting"):
        assert log.written.wait(600)
    assert log.text.startswith("Waiting: ") and log.text.endswith(" s\n")
