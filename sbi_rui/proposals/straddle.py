"""The straddle rule of Bryan and others (2005), with a forest for its uncertainty."""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array, positive, whole
from sbi_rui.proposals.round import Round

__all__ = ["Straddle"]


@dataclass
class Straddle:
    """Test where `width` × (the ensemble's spread) − |its mean − boundary| is largest.

    The candidates are uniform draws, and steps from the lowest-scoring labelled points.
    A tenth of each round stays uniform.
    """

    width: float = 1.96
    trees: int = 24

    def __post_init__(self) -> None:
        self.width, self.trees = positive(self.width, "width"), whole(self.trees, "trees", 2)

    def propose(self, round: Round) -> Array:
        from sklearn.ensemble import ExtraTreesRegressor

        space, rng, n = round.space, round.rng, round.remaining
        if round.features is None:
            return space.sample(n, rng)
        forest = ExtraTreesRegressor(
            self.trees, max_features=0.5, bootstrap=True, random_state=rng.integers(2**32)
        )
        target = np.arcsinh(((round.score - round.boundary) / round.depth).clip(-1e4, 1e4))
        forest.fit(round.features(round.theta), target)

        low = max((round.score <= round.boundary).sum(), min(len(target) // 10, 10 * space.dim), 2)
        best = space.to_unit(round.theta[round.score.argsort()[:low]])
        base, first, second = best[rng.integers(len(best), size=(3, 6 * n))]
        stepped = base + 10 ** rng.uniform(-1.5, 0, (6 * n, 1)) * (first - second)
        stepped = stepped[((stepped >= 0) & (stepped <= 1)).all(axis=1)]
        candidates = space.from_unit(np.vstack([stepped, rng.random((4 * n, space.dim))]))

        features = round.features(candidates)
        votes = np.array([tree.predict(features) for tree in forest.estimators_])
        straddle = self.width * votes.std(axis=0) - abs(votes.mean(axis=0))
        chosen = candidates[straddle.argsort()[::-1][: n - n // 10]]
        return np.vstack([chosen, space.sample(n // 10, rng)])
