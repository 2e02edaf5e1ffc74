"""Training the network with Lightning, quietly and without touching global state."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from sbi_rui.surrogates.base import Lesson
from sbi_rui.surrogates.network import Network
from sbi_rui.surrogates.soap import Soap

__all__ = ["train"]

_STEPS_A_CALL = 50  # a step takes less time than the Trainer's own work around one
_BATCH = 256
_RATE = 8e-3


class _Regression(LightningModule):
    """A score is fitted by smoothed absolute error, so that a cusp or a cliff does not spoil the
    rest. An indicator is fitted by squared error, since its mean is what is cut at α."""

    def __init__(self, network: Network, lesson: Lesson, steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.steps = network, steps
        self.x, self.y = torch.from_numpy(lesson.x).float(), torch.from_numpy(lesson.y).float()
        self.loss = torch.nn.MSELoss() if lesson.indicator else torch.nn.SmoothL1Loss(beta=0.1)
        self.optimiser = Soap(network.parameters(), _RATE)

    def configure_optimizers(self) -> Soap:
        return self.optimiser

    def training_step(self, batches: Tensor) -> None:
        for rows in batches:
            done = self.optimiser.steps
            schedule = min((done + 1) / 20, 1.5 * (1 - done / self.steps), 1)
            self.optimiser.param_groups[0]["lr"] = _RATE * schedule
            loss = self.loss(self.network(self.x.index_select(0, rows)), self.y[rows])
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()


def train(network: Network, lesson: Lesson, steps: int) -> None:
    """Rows are drawn in proportion to their weights."""
    calls, generator = -(-steps // _STEPS_A_CALL), torch.Generator().manual_seed(lesson.seed)
    weights = torch.from_numpy(lesson.weights)
    draws = torch.multinomial(weights, calls * _STEPS_A_CALL * _BATCH, True, generator=generator)
    module = _Regression(network, lesson, calls * _STEPS_A_CALL)
    with _contained(), torch.enable_grad():
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=1,
            barebones=True,
            plugins=[LightningEnvironment()],  # a job on a cluster is still one process
        )
        try:
            trainer.fit(module, iter(draws.view(calls, _STEPS_A_CALL, _BATCH)))
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _contained() -> Iterator[None]:
    """Silence the Trainer, and undo what it does to the environment, signals and torch's flags."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, variables = [logger.level for logger in loggers], set(os.environ)
    interrupt, benchmark = signal.getsignal(signal.SIGINT), torch.backends.cudnn.benchmark
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in set(os.environ) - variables:
            del os.environ[name]
        torch.backends.cudnn.benchmark = benchmark
        if interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
