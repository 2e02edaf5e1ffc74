"""The benchmark's rows for simulators, beside two rounds of sbi's neural likelihood (NLE)."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import optimize

import sbi_rui as rui
from experiments.timing import Row, printed_by, seconds
from sbi_rui.bench.simulators import SIMULATORS, g_and_k
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator

_PROBLEM = SIMULATORS["g_and_k"]
_SAMPLES, _EPOCHS, _BATCH = 30, 20, 1000
_WIDER = 10  # times the posterior's sd: the second round's spread, which serves further samples too


def _as_input(rows: Array) -> torch.Tensor:
    """The tails are drawn in, or they would spoil the flow's scaling."""
    return torch.tensor(np.arcsinh(rows)).float()[:, None]


def _normal_posterior(estimator: Any, rows: Array) -> tuple[Array, Array]:
    """Its mode, sought from the truth, and its covariance. That spares NLE the cost of its MCMC."""
    x, space = _as_input(rows).reshape(-1, 1, 1), _PROBLEM.simulator().space

    def loss(theta: Array) -> tuple[float, Array]:
        at = torch.tensor(theta).float().requires_grad_()
        value = -estimator.log_prob(x, at[None]).sum()
        return value.item(), torch.autograd.grad(value, at)[0].double().numpy()

    bounds = optimize.Bounds(space.lower, space.upper)
    mode = optimize.minimize(
        loss, _PROBLEM.truth, jac=True, bounds=bounds, options={"maxfun": 60}
    ).x
    hessian = np.array([loss(mode + step)[1] - loss(mode - step)[1] for step in 0.02 * np.eye(4)])
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 0.08)
    return mode, axes / curvatures.clip(1) @ axes.T


def _nle(rows: Array, simulations: int) -> Any:
    from sbi.inference import NLE
    from sbi.utils import BoxUniform

    simulator, rng = _PROBLEM.simulator(), generator(0, "nle")
    space = simulator.space
    prior = BoxUniform(torch.tensor(space.lower).float(), torch.tensor(space.upper).float())
    torch.manual_seed(0)
    inference = NLE(prior, "nsf", show_progress_bars=False)

    def trained(theta: Array) -> Any:
        x = g_and_k(dict(zip(space.names, theta.T, strict=True)), len(theta), rng)
        inference.append_simulations(torch.tensor(theta).float(), _as_input(x))
        return inference.train(training_batch_size=_BATCH, max_num_epochs=_EPOCHS)

    mode, covariance = _normal_posterior(trained(space.sample(simulations // 2, rng)), rows)
    near = rng.multivariate_normal(mode, _WIDER**2 * covariance, 4 * simulations)
    return trained(near[space.holds(near)][: simulations // 2])


def _nles_coverage(estimator: Any, outliers: float) -> float:
    covered = []
    for rng in generator(0, "samples").spawn(_SAMPLES):
        rows = _PROBLEM.simulate(rng) + 60 * (rng.random(_PROBLEM.rows) < outliers)
        mode, covariance = _normal_posterior(estimator, rows)
        covered.append(abs(mode - _PROBLEM.truth) < 1.96 * covariance.diagonal() ** 0.5)
    return float(100 * np.mean(covered))


def simulators() -> Iterator[Row]:
    base, rng = seconds(partial(printed_by, "import torch")), generator(0, "timed")
    rows, start = _PROBLEM.simulate(rng), time.perf_counter()
    (fit := rui.fit(rows, _PROBLEM.simulator(), progress=False)).table()
    ours = time.perf_counter() - start

    def again() -> None:
        rui.fit(_PROBLEM.simulate(rng), fit.model, progress=False).table()

    took = float(np.median([seconds(again, 1) for _ in range(7)]))
    yield "a further data set, over import torch", took / base, "≤ 3", f"{took:.1f} s, {base:.1f} s"
    start = time.perf_counter()
    estimator = _nle(rows, fit.simulations)
    theirs = time.perf_counter() - start
    clean, spoilt = (_nles_coverage(estimator, share) for share in (0, 0.02))
    details = f"{ours:.0f} s against {theirs:.0f} s on {fit.simulations:,} rows"
    details += f"; NLE covers {clean:.0f}%, and {spoilt:.0f}% with outliers"
    yield "the g-and-k fit, over two rounds of NLE", ours / theirs, "≤ 0.5", details
