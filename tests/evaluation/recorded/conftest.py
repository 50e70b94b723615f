import sys

import pytest

from torchchan.cli.evaluate import main
from torchchan.evaluation.recorded import report


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run in ``tmp_path`` without figures, and return the exit status and what was printed."""

    def run(*arguments, figures=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["evaluate", "output_dir=out", *arguments])
            for name in () if figures else ("draw_channel", "draw_doppler", "draw_noise"):
                patch.setattr(report, name, lambda *_: None)
            try:
                main()
            except SystemExit as stop:
                return stop.code, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return run
