import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchchan.cli.evaluate import main
from torchchan.evaluation import experiment

SMALL = ["estimator=lms", "symbols=16", "runs=3", "snr=[5,15]"]
NO_FIGURES = ["~figures.snr", "~figures.time"]


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run the command in this process, and return its exit status and what it printed."""

    def run(*arguments, folder="out"):
        output = [f"output_dir={tmp_path / folder}"] if folder else []
        monkeypatch.setattr(sys, "argv", ["evaluate", *arguments, *output])
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        printed, message = capsys.readouterr()
        # In older releases of rich, a progress bar leaves an empty line.
        return status, printed, message.lstrip("\n")

    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return run


def load(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def test_a_run_writes_its_files_and_a_narrow_table(command, tmp_path):
    status, table, _ = command(*SMALL)
    files = {file.name for file in (tmp_path / "out").iterdir()}
    assert (status, files) == (0, {"results.json", "results.csv", "snr.png", "time.png"})
    assert {"format", "config", "seed", "versions", "rows"} <= load(tmp_path / "out").keys()
    assert "Wiener bound [2]" in table
    assert "[2] given: true statistics" in table


def test_help_lists_the_choices(command):
    status, text, _ = command("--help")
    assert status in (0, None)
    assert all(word in text for word in ("kalman", "scattered", "tdl", "data=FILE"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("estimator=kalmann", "unknown estimator: 'kalmann'; choose from"),
        ("snrr=3", "unknown key 'snrr'; did you mean 'snr'?"),
        ("estimater=ls", "did you mean 'estimator'?"),
        ("channel=tdl channel.sped=3", "did you mean 'channel.speed'?"),
        ("errors=3", "did you mean 'stop.errors'?"),
        ("colour=red", "+colour=... adds"),
        ("snr=[1,", "cannot read"),
        ("snr=loud", "snr must be a number"),
        ("snr=[]", "snr must list"),
        ("snr=1,2", "--multirun"),
        ("runs=-1", "runs must be at least 1"),
        ("symbols=1000000000000", "symbols must be at most"),
        ("symbols=30000000", "over the limit"),
        ("link.subcarriers=1000000000", "subcarriers must be at most"),
        ("link.pilots.spacing=0", "pilots.spacing must be at least 1"),
        ("link.pilots.symbols=[]", "no pilots"),
        ("link.constellation=8psk", "constellation must be one of"),
        ("link.prefix=2", "exceeds the prefix"),
        ("channel.doppler=-1", "doppler must be at least 0"),
        ("estimator=hinf estimator.theta=1e6", "largest feasible"),
        ("estimator=kalman estimator.noise_variance=-1", "noise_variance must be at least 0"),
        ("+estimator.colour=red", "colour"),
        ("tables.main.metrics=[bre]", "did you mean 'ber'"),
        ("only=other", "unknown study"),
        ("merge=nowhere", "no multirun.yaml"),
        ("merge=sweep data=h.npy", "only one of data= and merge="),
        ("stop=3", "stop.errors and stop.width"),
        ("estimator=gru", "train it"),
        ("data=", "data= needs a path"),
        ("variable=h", "needs data=FILE"),
        ("symbols=1", "raise symbols"),
    ],
)
def test_bad_input_gets_a_short_error_and_no_results(command, tmp_path, arguments, cause):
    status, _, message = command(*SMALL, *arguments.split())
    assert status == 1
    assert cause in message
    assert message.startswith("error: ")
    assert len(message.splitlines()) < 9
    assert not list(tmp_path.rglob("results.*"))


def test_an_estimator_that_the_experiment_does_not_use_gets_a_warning(command, monkeypatch):
    monkeypatch.setattr(experiment, "run_experiment", lambda *_: None)
    assert "does not use estimator=" in command("experiment=ye", "estimator=ls")[2]
    assert not command("estimator=ls")[2]


def test_the_links_own_snr_is_the_one_reported(command, tmp_path):
    assert "takes the place of snr=" in command(*SMALL, *NO_FIGURES, "link.snr=3")[2]
    command(*SMALL, *NO_FIGURES, "snr=3", folder="plain")
    assert load(tmp_path / "out")["rows"] == load(tmp_path / "plain")["rows"]


def test_what_an_estimator_is_set_to_is_marked_and_checked(command):
    settings = "estimator.doppler=0.01", "estimator.constellation=16qam"
    _, table, message = command(*SMALL[1:], *NO_FIGURES, "snr=10", *settings)
    assert "[1] given: largest Doppler as set" in table
    assert "IMM decides on 16qam, but the link sends qpsk" in message


@pytest.mark.parametrize(
    "name", ["messung_ä.npy", "run (1).npy", "snr=10,v=3.npy", "it's,a.npy", "a${b}.npy"]
)
def test_any_file_name_will_do(command, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    np.save(name, np.ones((16, 4), complex))
    assert command("estimator=ls", f"data={name}", folder="für (a)")[0] == 0
    assert load(tmp_path / "für (a)")["rows"][0]["data"] == name


@pytest.mark.parametrize("folder", ["2026_12_20", "~/res", "a${b}"])
def test_the_output_goes_where_it_was_typed(command, tmp_path, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    assert command(*SMALL, *NO_FIGURES, "snr=5", f"output_dir={folder}", folder=None)[0] == 0
    assert list(tmp_path.rglob("*.json")) == [Path(folder).expanduser().absolute() / "results.json"]


def test_a_relative_path_starts_here_when_hydra_changes_the_folder(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("h.npz", **{"Kanal_ä": np.ones((16, 4), complex), "other": np.ones((8, 4), complex)})
    assert command("estimator=ls", "data=h.npz", "variable=Kanal_ä", "hydra.job.chdir=true")[0] == 0
    assert np.load(tmp_path / "out" / "estimate.npy").shape == (16, 4)


def test_symbols_are_spelled_out_where_the_encoding_lacks_them(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert command(*SMALL[1:], *NO_FIGURES, "snr=5", "estimator=hinf")[0] == 0
    print("θ = −1 für ☃", flush=True)
    assert "Hinf" in (text := written.getvalue().decode("cp1252"))
    assert text.rstrip().endswith("theta = -1 für ?")


def test_sigterm_says_how_to_resume(command, monkeypatch):
    monkeypatch.setattr(experiment, "run_point", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = signal.getsignal(signal.SIGTERM)
    status, _, message = command(*SMALL)
    assert status == 143 and message.startswith("terminated; to resume")
    assert signal.getsignal(signal.SIGTERM) == before


def test_keys_and_files_of_the_other_kind_of_run_get_a_warning(command, tmp_path):
    command(*SMALL, "~figures.time")
    np.save(tmp_path / "h.npy", np.ones((16, 4), complex))
    message = command("estimator=ls", f"data={tmp_path / 'h.npy'}", "snr=0", "link.prefix=4")[2]
    assert [line.split()[1] for line in message.splitlines()[:2]] == ["link.prefix=", "snr="]
    assert message.endswith("also holds an earlier run's snr.png\n")


def test_the_commands_start_without_pytorch():
    code = "import sys, torchchan.cli.evaluate, torchchan.cli.train; exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_full_error_is_the_original_one(command, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="runs must be at least 1"):
        command("runs=0")


def test_ctrl_c_leaves_earlier_results_whole(command, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command(*SMALL, *NO_FIGURES)
    earlier = load(tmp_path / "out")
    monkeypatch.setattr(experiment, "run_point", interrupt)
    status, _, message = command(*SMALL, "seed=1")
    assert status == 130
    assert f"output_dir={tmp_path / 'out'}" in message
    assert load(tmp_path / "out") == earlier


def test_merging_joins_the_jobs_and_lists_those_that_failed(command, tmp_path):
    status, _, message = command("-m", *SMALL, "channel.doppler=0.01,-1,0.1", "~figures.time")
    summary = "error: 1 of 3 jobs failed\n  job 1 (channel.doppler=-1): channel: doppler must be"
    assert status == 1 and summary in message and "Error executing" not in message
    status, text, _ = command(f"merge={tmp_path / 'out'}", folder="merged")
    merged = load(tmp_path / "merged")
    assert status == 0
    assert "Job 1 (channel.doppler=-1) failed: channel: doppler must be at least 0" in text
    assert [failure["job"] for failure in merged["failed"]] == [1]
    fast = [row for row in merged["rows"] if row.pop("channel.doppler") == 0.1]
    assert fast == load(tmp_path / "out" / "2")["rows"]
    assert (tmp_path / "merged" / "snr.png").exists()

    stored = load(first := tmp_path / "out" / "0")
    for name in ("../x", str(tmp_path / "x"), "..\\x", "C:x"):
        config = stored["config"] | {"figures": {name: stored["config"]["figures"]["snr"]}}
        (first / "results.json").write_text(json.dumps(stored | {"config": config}), "utf-8")
        status, _, message = command(f"merge={first.parent}", folder="merged")
        assert status == 1 and "not a plain file name" in message
    assert not (tmp_path / "x.png").exists()


def test_merging_recordings_gives_one_table(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("near", "far"):
        np.save(name, np.exp(0.1j * len(name) * np.arange(64)).reshape(16, 4))
    assert command("-m", "estimator=ls", "data=near.npy,far.npy")[0] == 0
    lines = command("merge=out", folder="merged")[1].splitlines()
    found = [line.split() for line in lines if " LS " in line]
    errors = [20 * np.log10(2 * np.sin(turn / 2)) for turn in (1.6, 1.2)]
    assert found == [["near.npy", "LS", f"{errors[0]:.1f}"], ["far.npy", "LS", f"{errors[1]:.1f}"]]


def test_ctrl_c_on_a_recording_promises_no_resuming(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchchan.evaluation.recorded.report.read_configured", interrupt)
    assert command("data=h.npy") == (130, "", "interrupted\n")


# With more jobs than workers, a joblib worker gets used twice.
@pytest.mark.parametrize(
    ("launcher", "options"),
    [("joblib", "seed=0,1,2 hydra.launcher.n_jobs=2"), ("submitit_local", "seed=1")],
)
def test_a_launcher_changes_no_result(command, tmp_path, launcher, options):
    pytest.importorskip(launcher.removesuffix("_local"))
    if launcher == "submitit_local" and sys.platform == "win32":
        pytest.skip("submitit needs POSIX signals")
    arguments = ["-m", *SMALL, *NO_FIGURES, *options.split()]
    command(*(x for x in arguments if "launcher" not in x), folder="plain")
    script = Path(__file__).parents[2] / "evaluate.py"
    line = [sys.executable, script, *arguments, f"hydra/launcher={launcher}", "output_dir=launched"]
    subprocess.run(line, cwd=tmp_path, check=True, capture_output=True)
    plain, launched = (
        [load(job)["rows"] for job in sorted((tmp_path / folder).glob("[0-9]"))]
        for folder in ("plain", "launched")
    )
    assert plain
    assert launched == plain
