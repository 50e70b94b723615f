import importlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module

import torchchan
from torchchan.channels import FadingChannel
from torchchan.cli import evaluate, train
from torchchan.ofdm import Link
from torchchan.training import losses, run
from torchchan.training.building import build_frames, build_tracker
from torchchan.training.module import TrackerTraining

LINK = ["link.subcarriers=16", "channel.delays=[0,0.8]", "channel.powers=[1,1]"]
SMALL = ["symbols=12", "batch=4", "validation_batches=1", "trainer.limit_train_batches=2"]
NEURAL = ["estimator=neural_kalman", "estimator.hidden=4", "snr=10", *LINK, *SMALL]


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run a command in this process, and return its exit status and what it printed."""

    def call(*arguments, folder="out", main=train.main, plot=False):
        output = [f"output_dir={tmp_path / folder}"] if folder else []
        monkeypatch.setattr(sys, "argv", ["train", *arguments, *output])
        with monkeypatch.context() as patch:
            if not plot:
                patch.setattr(run, "draw_curve", lambda *_: None)
            try:
                main()
            except SystemExit as stop:
                return stop.code, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return call


def composed(*overrides):
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        return compose("train", list(overrides))


def read(folder, name="last.ckpt"):
    return torch.load(folder / name, weights_only=True)


def site(frames, seed, symbols=24):
    """Two paths, each with a Doppler shift of its own, and a burst in a tenth of the symbols."""
    generator = torch.Generator().manual_seed(seed)
    gains = torch.randn(frames, 1, 2, dtype=torch.cfloat, generator=generator)
    turns = torch.exp(1j * torch.tensor([0.25, -0.1]) * torch.arange(symbols)[:, None])
    paths = torch.exp(-2j * torch.pi * torch.tensor([[0.3], [2.1]]) * torch.arange(16) / 16)
    channel = (gains * turns) @ paths
    size = torch.where(torch.rand(frames, symbols, 1, generator=generator) < 0.1, 3, 0.4)
    noise = size * torch.randn(channel.shape, dtype=torch.cfloat, generator=generator)
    known = (torch.arange(16) % 2 == 0).to(channel).expand_as(channel)
    return {"received": channel + noise, "known": known, "channel": channel}


def error_db(tracker, received, known, channel):
    with torch.no_grad():
        return 10 * (tracker(received, known).channel - channel).abs().square().mean().log10()


@pytest.mark.parametrize("truth", [True, False])
def test_the_hybrid_learns_a_site_from_its_file(command, tmp_path, truth):
    arrays = {name: x for name, x in site(16, 0).items() if truth or name != "channel"}
    np.savez(file := tmp_path / "site.npz", **arrays)
    assert command("estimator=hybrid", f"data={file}", "trainer.max_steps=1", "batch=2")[0] == 0
    tuned, unseen = torchchan.load(tmp_path / "out" / "best.ckpt"), site(8, 1)
    assert error_db(tuned, **unseen) < error_db(torchchan.HybridTracker(), **unseen) - 1


def test_a_papers_experiment_adds_the_trained_curve(command, tmp_path):
    assert command("estimator=ye", "learning_rate=0.3", "trainer.max_steps=4", *SMALL)[0] == 0
    options = "experiment=ye", "only=[main]", "snr=[10]", "runs=2", "symbols=24", "~figures.snr"
    checkpoint = f"checkpoint={tmp_path / 'out' / 'last.ckpt'}"
    status, printed = command(*options, checkpoint, folder="both", main=evaluate.main)
    assert status == 0 and "does not use" not in printed
    rows = json.loads((tmp_path / "both" / "results.json").read_text(encoding="utf-8"))["rows"]
    rows = {row["key"]: row for row in rows}
    assert rows["trained"]["estimator"] == "Ye's Kalman, trained"
    assert rows["trained"]["mse"] != rows["unrefined"]["mse"]
    assert 0.5 < rows["trained"]["mse"] / rows["unrefined"]["mse"] < 2


def test_the_hybrids_mix_resumes(command, tmp_path):
    small = "mix.batches.irregular.share=1e6", "mix.batches.irregular.batch=1"
    arguments = "estimator=hybrid", "mix=hybrid", "validation_batches=1", *small
    assert command(*arguments, "trainer.max_steps=1")[0] == 0
    status, printed = command(f"resume={tmp_path / 'out' / 'last.ckpt'}", "trainer.max_steps=2")
    assert status == 0 and "Resuming at step 1" in printed


def test_a_mix_draws_each_batch_its_own_grid_and_way_of_tracking():
    config = composed("estimator=hybrid", "estimator.pretrained=false", "mix=hybrid")
    frames = build_frames(config)
    tracker = build_tracker(config, frames)[0]
    assert not tracker.stages.networks[0].write_delay.weight.any()
    batches = [frames.training_batch(step, 0) for step in range(6)]
    assert len({batch["channel"].shape for batch in batches}) > 2
    module = TrackerTraining(tracker, "error", 0.01, 100, 128, None)
    smallest = min(batches, key=lambda batch: batch["channel"].numel())
    assert smallest["smooth"] and module.track(smallest).prediction is None


@pytest.mark.parametrize("truth", [True, False])
def test_neural_imm_learns_a_site_from_its_file(command, tmp_path, truth):
    arrays = {name: x for name, x in site(32, 0).items() if truth or name != "channel"}
    np.savez(file := tmp_path / "site.npz", **arrays)
    status, printed = command(f"data={file}", "trainer.max_steps=4", plot=truth)
    assert status == 0 and f"the {'error' if truth else 'prediction'} loss" in printed
    tracker, unseen = torchchan.load(path := tmp_path / "out" / "best.ckpt"), site(12, 1)
    assert error_db(tracker, **unseen) < error_db(torchchan.IMMTracker(), **unseen) - 3
    if truth:
        written = {x.name for x in path.parent.iterdir()}
        assert written == {"best.ckpt", "last.ckpt", "metrics.csv", "learning.png", "tensorboard"}
        arguments = f"checkpoint={path}", "snr=10", "runs=1", "symbols=8"
        status, printed = command(*arguments, folder="wide", main=evaluate.main)
        assert status == 1 and "16 subcarriers, but received has 64" in printed
        assert command(arguments[0], f"data={file}", folder="e", main=evaluate.main)[0] == 0
        row = json.loads((tmp_path / "e" / "results.json").read_text(encoding="utf-8"))["rows"][0]
        assert row["estimator"] == "Neural IMM" and row["nmse"] < -15


def test_training_never_sees_the_later_part_of_a_file(tmp_path):
    ramp = np.arange(1, 201)[:, None] * np.ones(4, np.complex64)
    np.save(file := tmp_path / "ramp.npy", ramp)
    frames = build_frames(composed(f"data={file}", "share=0.5", "held_out=0.2", "symbols=30"))
    seen = [frames.training_batch(step, 0)["inputs"]["received"].real for step in range(20)]
    assert (torch.stack(seen).min(), torch.stack(seen).max()) == (1, 80)
    (batch,) = frames.validation_batches()
    scored = batch["inputs"]["received"].real[0, batch["settling"] :, 0]
    assert scored.tolist() == list(range(81, 101))


def test_training_never_sees_hidden_cells(tmp_path):
    np.savez(file := tmp_path / "h.npz", h=np.ones((200, 4), np.complex64), hidden=[0, 0, 1, 0])
    inputs = build_frames(composed(f"data={file}", "symbols=30")).training_batch(0, 0)["inputs"]
    assert inputs["received"][..., 2].isnan().all() and not inputs["known"][..., 2].any()
    assert inputs["known"][..., 1].all()


def test_a_filter_recovers_from_a_wrong_model_and_stays_marked_as_genie_aided(command, tmp_path):
    wrong = ["estimator=kalman", "estimator.doppler=0.0003", "learning_rate=0.4", "snr=10"]
    assert command(*wrong, *LINK, *SMALL[1:3], "symbols=24", "trainer.max_steps=12")[0] == 0
    path = tmp_path / "out" / "best.ckpt"
    history = read(path.parent)["history"]
    assert history[-1]["nmse"] < history[0]["nmse"] - 3
    small = [*LINK, "snr=10", "runs=1", "symbols=8", "~figures.snr", "~figures.time"]
    assert command(f"checkpoint={path}", *small, folder="e", main=evaluate.main)[0] == 0
    row = json.loads((tmp_path / "e" / "results.json").read_text(encoding="utf-8"))["rows"][0]
    assert row["told"] == "delay profile, noise"


@pytest.mark.parametrize("paper", ["ashour", "balaga_dual", "banelli", "ramesh", "ye"])
def test_a_papers_tracker_trains_from_its_own_config(command, tmp_path, paper):
    small = "symbols=8", "batch=1", "truncation=5", "validation_batches=1", "trainer.max_steps=1"
    assert command(f"estimator={paper}", *small)[0] == 0
    before, after = (check["nmse"] for check in read(tmp_path / "out")["history"])
    assert before < -10 and 0 < abs(after - before) < 1
    assert list(torchchan.load(tmp_path / "out" / "last.ckpt").parameters())
    assert "No step was left" in command(f"resume={tmp_path / 'out'}", folder=None)[1]


@pytest.mark.parametrize("name", ["neural_imm", "neural_kalman", "neural_hinf", "kalmannet", "gru"])
def test_only_the_shipped_tracker_evaluates_without_a_training(command, name):
    small = "snr=10", "runs=1", "symbols=8", "~figures.snr", "~figures.time"
    status, printed = command(f"estimator={name}", *small, main=evaluate.main)
    assert status == 0 if name == "neural_imm" else "no weights yet" in printed


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_each_loss_prefers_the_better_estimate(loss):
    batch = build_frames(composed("mix=fixed", *NEURAL)).training_batch(0, 0)
    noise = torch.randn(batch["channel"].shape, dtype=torch.cfloat)

    def score(size):
        grids = batch["channel"] + size * noise, torch.full(noise.shape, size**2)
        return losses.LOSSES[loss](torchchan.Estimate(*grids, {}, *grids), batch)

    assert score(0.1) < score(0.3) < score(1.0)


def test_the_general_mix_is_fresh_at_each_step_and_rank_and_repeatable():
    frames = build_frames(composed("symbols=4", "batch=2"))
    first, again, *others = (
        frames.training_batch(*at)["channel"] for at in ((0, 0), (0, 0), (1, 0), (0, 1))
    )
    assert first.equal(again) and not any(first.equal(other) for other in others)


def test_an_interrupted_run_resumes_with_one_override_to_the_same_end(
    command, tmp_path, monkeypatch
):
    arguments = *NEURAL, "trainer.max_steps=6", "truncation=5"
    assert command(*arguments, folder="whole")[0] == 0
    step = TrackerTraining.training_step

    def failing(self, batch):
        if self.step == 3:
            batch["channel"] = batch["channel"].cdouble() * 1e200
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(TrackerTraining, "training_step", failing)
        status, printed = command(*arguments)
    assert status == 1 and "loss is not finite at step 4" in printed
    assert read(tmp_path / "out")["history"][-1]["step"] == 2
    assert "resume=" in command(*arguments)[1]
    assert "batch=4" in command(f"resume={tmp_path / 'out'}", "batch=8", folder=None)[1]
    assert command(f"resume={tmp_path / 'out' / 'last.ckpt'}", folder=None)[0] == 0
    for name in ("best.ckpt", "last.ckpt"):
        whole, resumed = (read(tmp_path / folder, name) for folder in ("whole", "out"))
        assert resumed["history"] == whole["history"]
        torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], rtol=0, atol=0)
    assert (
        len({(tmp_path / x / "metrics.csv").read_text(encoding="utf-8") for x in ("whole", "out")})
        == 1
    )

    tampered = read(tmp_path / "out")
    tampered["config"]["link"]["_target_"] = "pathlib.Path"
    torch.save(tampered, tmp_path / "out" / "last.ckpt")
    assert "is not one of" in command(f"resume={tmp_path / 'out'}", folder=None)[1]


MARKER = """
BUILT = []

class Marker:
    def __init__(self):
        BUILT.append(self)
"""


def test_stored_text_is_not_interpolated_again(command, tmp_path, monkeypatch):
    (tmp_path / "marking.py").write_text(MARKER, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    built = importlib.import_module("marking").BUILT
    command(*NEURAL, "trainer.max_steps=0", folder="a${b}")
    path = tmp_path / "a${b}" / "last.ckpt"
    pieces = {"a": "$", "b": "{oc.create:{_target_: marking.Marker}}"}
    for section, key in (("estimator", "hidden"), ("link", "pilots"), ("channel", "doppler")):
        stored = read(path.parent)
        stored["config"] |= pieces
        stored["config"][section][key] = "${a}${b}"
        torch.save(stored, tmp_path / "last.ckpt")
        assert command(f"resume={tmp_path}", folder=None)[0] == 1
        assert not built

    stored = read(path.parent)
    stored["estimator"]["label"] = "${seed}"
    torch.save(stored, path)
    small = *LINK, "snr=10", "runs=1", "symbols=8", "~figures.snr", "~figures.time"
    assert "${seed}" in command(f"checkpoint={path}", *small, main=evaluate.main)[1]


def test_a_requeued_job_resumes_its_own_run_and_no_other(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_bytes(b"another program's")
    slurm = {"JOB_ID": "7", "NTASKS": "1", "JOB_NAME": "a", "PROCID": "0", "LOCALID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    step, arguments = TrackerTraining.training_step, (*NEURAL, "trainer.max_steps=4")

    def preempted(self, batch):
        if self.step == 3:
            signal.raise_signal(signal.SIGTERM)
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(TrackerTraining, "training_step", preempted)
        status, printed = command(*arguments, "output_dir=outputs/first", folder=None)
    hint = f"terminated; to go on, give resume={Path('outputs/first')}\n"
    assert status == 143 and printed.endswith(hint)

    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "holds an earlier" in command(*arguments, "seed=1", folder="outputs/first")[1]
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert "holds an earlier" in command(*arguments, folder="outputs/first")[1]
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert "Resuming at step 2" in command(*arguments, folder=None)[1]
    assert [check["step"] for check in read(Path("outputs/first"))["history"]] == [0, 0, 2, 4]
    assert "Resuming at step 4" in command(*arguments, folder="outputs/first")[1]


def test_it_stops_early_and_trains_in_double_precision(command, tmp_path, monkeypatch):
    track, seen = TrackerTraining.track, set()

    def watched(self, batch, state=None):
        seen.update({batch["inputs"]["received"].dtype, batch["channel"].dtype})
        return track(self, batch, state)

    monkeypatch.setattr(TrackerTraining, "track", watched)
    assert command(*NEURAL, "learning_rate=0", "patience=2", "trainer.precision=64-true")[0] == 0
    assert read(tmp_path / "out")["history"][-1]["step"] == 6
    assert seen == {torch.complex128}
    assert torchchan.load(tmp_path / "out" / "last.ckpt").subspace(16).imag.abs().max() > 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["estimator=ls"], "nothing to train"),
        (["loss=eror"], "did you mean 'error'"),
        (["trainer.precision=bf16-true"], "too coarse"),
        (["trainer.max_time=soon"], "DD:HH:MM:SS"),
        (["data=absent.npz"], "absent.npz"),
        (["resume=absent.ckpt"], "no such checkpoint"),
        (["batch=0"], "batch must be at least 1"),
        (["batch=1000000000"], "batch must be at most"),
        (["validation_batches=50000"], "all stay in memory"),
        (["validation_batches=1000000000000"], "validation_batches must be at most"),
    ],
)
def test_bad_input_gets_its_cause_and_leaves_nothing(command, tmp_path, arguments, cause):
    status, printed = command(*arguments)
    assert status == 1 and cause in printed and len(printed.splitlines()) <= 2
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ranks_have_the_gradient_of_one_on_the_joined_batch(tmp_path):
    arguments = [*NEURAL, "mix=fixed", "trainer.max_steps=1", "trainer.gradient_clip_val=null"]
    arguments += ["truncation=6", f"output_dir={tmp_path}"]
    script = Path(__file__).parents[2] / "train.py"
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [sys.executable, script, *arguments, "trainer.devices=2"],
        env=os.environ | loopback,
        check=True,
        timeout=600,
    )
    frames = build_frames(config := composed(*arguments))
    tracker, statistics, _ = build_tracker(config, frames)
    tracker.start_from(statistics)
    first, second = (frames.training_batch(0, rank) for rank in range(2))
    assert not first["channel"].equal(second["channel"])
    known = first["inputs"]["known"]
    received = torch.cat([first["inputs"]["received"], second["inputs"]["received"]])
    channel = torch.cat([first["channel"], second["channel"]])
    state = None
    for span in (slice(0, 6), slice(6, 12)):
        estimate = tracker(received[:, span], known[span], state)
        (losses.error_loss(estimate, {"channel": channel[:, span]}) / 2).backward()
        state = estimate.state | {
            "memory": {name: x.detach() for name, x in estimate.state["memory"].items()}
        }
    assert tracker.subspace.mixing.grad[..., 1].any()
    moments = read(tmp_path)["optimizer"]["state"].values()
    for parameter, moment in zip(tracker.parameters(), moments, strict=True):
        # After one step, Adam's first moment is a tenth of the gradient.
        torch.testing.assert_close(10 * moment["exp_avg"], parameter.grad, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_training_on_50_symbols_carries_over_to_2000(command, tmp_path, seed):
    arguments = [*NEURAL[:-4], "symbols=50", "validation_batches=1", f"seed={seed}"]
    assert command(*arguments, "trainer.max_steps=10")[0] == 0
    config = composed("mix=fixed", *arguments)
    untrained = build_tracker(config, build_frames(config))[0]
    frame = Link(16, snr=10)(FadingChannel(0.02, [0, 0.8]), 2, 2000, torch.Generator())
    trained, plain = (
        error_db(tracker, frame.received, frame.known, frame.channel)
        for tracker in (torchchan.load(tmp_path / "out" / "last.ckpt"), untrained)
    )
    assert trained <= plain


def test_ctrl_c_says_how_to_go_on_and_a_finished_run_says_that_it_is(
    command, tmp_path, monkeypatch
):
    def interrupt(*_):
        raise KeyboardInterrupt

    handler, again = signal.getsignal(signal.SIGINT), f"resume={tmp_path / 'out'}"
    with monkeypatch.context() as patch:
        patch.setattr(TrackerTraining, "training_step", interrupt)
        status, text = command(*NEURAL, "trainer.max_steps=2")
    signal.signal(signal.SIGINT, handler)
    assert status == 130
    assert text.endswith(f"interrupted; to go on, give {again}\n")
    assert "No step was left" not in command(again, folder=None)[1]
    assert "No step was left" in command(again, folder=None)[1]
    assert (
        command(
            f"checkpoint={tmp_path / 'out'}",
            *LINK,
            "runs=2",
            "symbols=16",
            "snr=10",
            folder="scores",
            main=evaluate.main,
        )[0]
        == 0
    )
