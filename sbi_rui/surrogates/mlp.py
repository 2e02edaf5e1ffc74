"""The default surrogate: a small network, warm-started from round to round."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from sbi_rui.core.arrays import Array, positive, whole
from sbi_rui.surrogates.base import Fitted, TrainingSet
from sbi_rui.surrogates.network import Network

__all__ = ["MLP", "FittedNetwork"]

_CHUNK = 2048


@dataclass
class FittedNetwork:
    network: Network

    def predict(self, x: Array) -> Array:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            chunks = torch.from_numpy(x).float().split(_CHUNK)
            return torch.cat([self.network(chunk) for chunk in chunks]).double().numpy()

    def arrays(self) -> dict[str, Array]:
        return {name: value.numpy() for name, value in self.network.state_dict().items()}


@dataclass
class MLP:
    """`depth` layers of `width` units. `effort` multiplies the number of training steps."""

    width: int = 64
    depth: int = 3
    effort: float = 1.0

    def __post_init__(self) -> None:
        self.width, self.depth = whole(self.width, "width"), whole(self.depth, "depth")
        self.effort = positive(self.effort, "effort")

    @torch.inference_mode(False)
    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> FittedNetwork:
        from sbi_rui.surrogates.training import train

        if isinstance(previous, FittedNetwork):
            fitted = self.restore(previous.arrays())
        else:
            generator = torch.Generator().manual_seed(training_set.seed)
            fitted = FittedNetwork(
                Network(training_set.x.shape[1], self.width, self.depth, generator)
            )
        rows = len(training_set.y)
        steps = np.clip(rows / 5, 900, 6000) if training_set.final else np.clip(rows / 40, 100, 500)
        if training_set.final and previous is None:
            steps *= 1.5
        parameters, loss = fitted.network.parameters(), _loss(fitted.network, training_set)
        steps = max(1, int(self.effort * steps))
        train(parameters, loss, training_set.weights, steps, training_set.seed)
        return fitted

    def restore(self, arrays: Mapping[str, Array]) -> FittedNetwork:
        network = Network(len(arrays["weights.0"]), self.width, self.depth, torch.Generator())
        network.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return FittedNetwork(network)


def _loss(network: Network, training_set: TrainingSet) -> Callable[[torch.Tensor], torch.Tensor]:
    """A score is fitted by smoothed absolute error, so that a cusp or a cliff does not spoil the
    rest. An indicator is fitted by squared error, since its mean is what is cut at α."""
    x, y = (torch.from_numpy(array).float() for array in (training_set.x, training_set.y))
    error = torch.nn.MSELoss() if training_set.indicator else torch.nn.SmoothL1Loss(beta=0.1)
    return lambda rows: error(network(x.index_select(0, rows)), y[rows])
