"""Training a network with Lightning, quietly and without touching global state."""

import logging
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import filtering, shared
from sbi_rui.surrogates.soap import Soap

__all__ = ["BATCH", "train"]

Loss = Callable[[Tensor], Tensor]

_STEPS_A_CALL = 50  # a step takes less time than the Trainer's own work around one
BATCH = 256
_RATE = 8e-3


class _Descent(LightningModule):
    def __init__(self, parameters: Iterable[Tensor], loss: Loss, steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.loss, self.steps, self.optimiser = loss, steps, Soap(parameters, _RATE)

    def configure_optimizers(self) -> Soap:
        return self.optimiser

    def training_step(self, batches: Tensor) -> None:
        for rows in batches:
            done = self.optimiser.steps
            schedule = min((done + 1) / 20, 1.5 * (1 - done / self.steps), 1)
            self.optimiser.param_groups[0]["lr"] = _RATE * schedule
            loss = self.loss(rows)
            self.optimiser.zero_grad()
            loss.backward()
            self.optimiser.step()


def train(parameters: Iterable[Tensor], loss: Loss, weights: Array, steps: int, seed: int) -> None:
    """`loss` takes the numbers of some rows, which are drawn in proportion to their weights."""
    calls, generator = -(-steps // _STEPS_A_CALL), torch.Generator().manual_seed(seed)
    size = calls * _STEPS_A_CALL * BATCH
    draws = torch.multinomial(torch.from_numpy(weights), size, True, generator=generator)
    module = _Descent(parameters, loss, calls * _STEPS_A_CALL)
    interrupt = signal.getsignal(signal.SIGINT)
    with _contained(), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        try:
            _guest().fit(module, iter(draws.view(calls, _STEPS_A_CALL, BATCH)))
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, interrupt)  # Lightning ignores it from now on, and exits
            raise stop.__context__ from None


class _OneProcess(LightningEnvironment):
    """A job on a cluster is still one process, and its variables are not ours to delete."""

    def teardown(self) -> None:
        pass


def _guest() -> Trainer:
    """A Trainer that handles no signal, and resumes from nobody's checkpoint."""
    trainer = Trainer(
        accelerator="cpu",
        devices=1,
        max_epochs=1,
        barebones=True,
        plugins=[_OneProcess()],
        default_root_dir=Path(__file__).parent,  # under Slurm it loads any hpc_ckpt_* found there
    )
    connector: Any = trainer._signal_connector  # noqa: SLF001 (no option turns it off)
    connector.register_signal_handlers = lambda: None
    return trainer


@shared
@contextmanager
def _contained() -> Iterator[None]:
    """Silence the Trainer, and undo what it does to torch's flags."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    benchmark = torch.backends.cudnn.benchmark
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with filtering("ignore", module=f"lightning|{__name__}"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        torch.backends.cudnn.benchmark = benchmark
