"""A build leaves the caller's signals, settings and files as they were."""

import logging
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import sbi_rui as rui
from sbi_rui.core.borrowed import filtering
from sbi_rui.core.threads import one_thread
from sbi_rui.surrogates import MLP
from sbi_rui.surrogates.soap import Soap

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

SPACE = rui.Box(x=(-1, 1), y=(-1, 1))
THETA = SPACE.sample(50)


def p_values(hook=lambda: None):
    def score(theta):
        hook()
        return 3 * theta.norm(dim=1)

    test = rui.ScoreTest(score, SPACE, hint=[0, 0])
    options = {"budget": 200, "rounds": 2, "surrogate": MLP(effort=0.1), "progress": False}
    return rui.build_set(test, **options).p_value(THETA)


@pytest.fixture
def while_training(monkeypatch):
    def install(action):
        step = Soap.step
        monkeypatch.setattr(Soap, "step", lambda self: (self.steps == 3 and action(), step(self)))

    return install


@pytest.fixture
def handling():
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    yield signal.signal
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("is_ignored", [False, True])
def test_a_signal_that_the_caller_survives_stops_nothing(
    number, is_ignored, while_training, handling
):
    undisturbed, seen = p_values(), []
    handler = signal.SIG_IGN if is_ignored else lambda *_: seen.append(number)
    handling(number, handler)
    while_training(lambda: signal.raise_signal(number))
    np.testing.assert_allclose(p_values(), undisturbed, atol=1e-6)
    assert signal.getsignal(number) is handler and bool(seen) != is_ignored


def test_a_handler_that_exits_keeps_its_status(while_training, handling):
    handling(signal.SIGTERM, lambda *_: sys.exit(99))
    while_training(lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="99"):
        p_values()


def test_ctrl_c_stays_an_interrupt(while_training, handling):
    handling(signal.SIGINT, signal.default_int_handler)
    while_training(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        p_values()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_another_jobs_checkpoint_and_variables_are_left_alone(tmp_path, monkeypatch):
    undisturbed = p_values()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    for name, value in {"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "a", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    before = dict(os.environ)
    np.testing.assert_allclose(p_values(), undisturbed, atol=1e-6)
    assert dict(os.environ) == before and os.listdir() == ["hpc_ckpt_1.ckpt"]


def test_autocast_changes_nothing():
    with torch.autocast("cpu"):
        within = p_values()
    np.testing.assert_allclose(within, p_values(), atol=1e-6)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_gets_one_thread_even_if_torch_has_only_one():
    seen, before = set(), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(2, user_api="blas"):
            callers = blas_threads()
            p_values(lambda: seen.update(blas_threads()))
            assert seen == {1} and blas_threads() == callers != {1}
    finally:
        torch.set_num_threads(before)


def settings():
    return {
        "filters": list(warnings.filters),
        "logger": logging.getLogger("lightning.pytorch").level,
        "blas": blas_threads(),
        "torch": ThreadPoolExecutor(1).submit(torch.get_num_threads).result(),
        "validation": vars(torch.distributions.Distribution)["_validate_args"],
    }


def overlapped(work):
    """The first thread enters, then the second; the first leaves, and only then the second."""
    entered, joined, left = (threading.Event() for _ in range(3))
    pauses = threading.local()

    def run(arrived, awaited):
        pauses.own = lambda: (arrived.set(), awaited.wait(60))
        work()

    def overlap():
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(run, entered, joined)
            entered.wait(60)
            second = pool.submit(run, joined, left)
            first.result()
            left.set()
            second.result()

    return overlap, lambda: getattr(pauses, "own", lambda: None)()


def test_builds_in_two_threads_leave_the_settings(while_training):
    p_values()  # importing Lightning sets its logger up
    overlap, pause = overlapped(p_values)
    while_training(pause)
    with threadpool_limits(2, user_api="blas"):
        before = settings()
        overlap()
        assert settings() == before


def test_torch_models_in_two_threads_leave_validation_on():
    def make(theta):
        pause()
        return torch.distributions.Normal(theta["x"], 1.0)

    overlap, pause = overlapped(lambda: rui.TorchModel(make, rui.Box(x=(-1, 1))))
    overlap()
    with pytest.raises(ValueError, match="scale"):
        torch.distributions.Normal(0.0, -1.0)


def test_overlapping_filters_and_limits_are_each_taken_out():
    def work():
        with filtering("ignore", RuntimeWarning), one_thread():
            pause()
            assert torch.get_num_threads() == 1

    overlap, pause = overlapped(work)
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = settings()
        overlap()
        assert settings() == before
    finally:
        torch.set_num_threads(usual)
