"""The profile interval and the guard, stated plainly in NumPy and SciPy."""

import numpy as np
from scipy import optimize, stats


def differences(function, theta, step=1e-4):
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + m) - function(theta - m) for m in moves], -1) / (2 * step)


class Plain:
    """`losses(θ)` has an entry for each row. The quantity is θ[j]."""

    def __init__(self, losses, start, j, groups=None, dispersion=lambda theta: 1):
        self.losses, self.j, self.dispersion, self.factor = losses, j, dispersion, 1
        self.shares = np.zeros(1)
        self.fit = self.least(lambda theta: losses(theta).sum(), start)
        self.groups = np.arange(len(losses(start))) if groups is None else groups
        gradients = differences(losses, self.fit)
        hessians = differences(lambda theta: differences(losses, theta), self.fit)
        inverse = np.linalg.inv(hessians.sum(axis=0))
        self.leverage = np.trace(inverse @ hessians, axis1=1, axis2=2).clip(0, 0.75)
        influence = self.summed(gradients @ inverse[j])
        self.error = np.linalg.norm(influence)
        self.freedom = 2 * (influence @ influence) ** 2 / (influence**4).sum()

        others = np.arange(len(start)) != j
        along = self.summed(hessians[:, others][:, :, others])
        root = np.linalg.inv(np.linalg.cholesky(along.sum(axis=0)))
        along = root @ along @ root.T
        regressors = np.c_[np.ones(len(along)), self.summed(gradients[:, others])]
        left = along - np.tensordot(regressors @ np.linalg.pinv(regressors), along, 1)
        self.bias = abs(influence @ np.trace(left, axis1=1, axis2=2)) / (2 * self.error)
        self.curvature_error = np.linalg.eigvalsh((left @ left).sum(axis=0)).max(initial=0) ** 0.5

    def allow_for_groups(self, design, residuals, variances):
        """In a generalised linear model, with the residuals and the model's variances at the
        fit."""
        rows, scores = design * variances[:, None] ** 0.5, residuals / variances**0.5
        u = np.linalg.pinv(rows)[self.j]
        member = 1.0 * (self.groups[:, None] == np.unique(self.groups))
        sizes, left = member.sum(axis=0), np.eye(len(u)) - rows @ np.linalg.pinv(rows)
        centring = np.eye(len(u)) - member / sizes @ member.T
        within = scores @ centring @ scores / np.trace(centring @ left)
        spare = np.diag(member.T @ left @ member) / sizes
        excess = np.square(scores @ member / sizes).sum() - within * (spare / sizes).sum()
        covariance = within * np.eye(len(u)) + max(excess, 0) / spare.sum() * member @ member.T
        pulls = u[:, None] * member
        carried = np.diag(pulls.T @ covariance @ pulls)
        self.factor = carried.sum() / (u @ u) / np.mean(scores**2)
        self.shares = u**2 @ member / (u @ u)
        of_sums = pulls.T @ left @ covariance @ left @ pulls
        bell_and_mccaffrey = np.trace(of_sums) ** 2 / np.square(of_sums).sum()
        self.freedom = min(
            self.freedom, bell_and_mccaffrey, carried.sum() ** 2 / (carried @ carried)
        )

    @staticmethod
    def least(function, start):
        return optimize.minimize(function, start, method="BFGS", jac="3-point", tol=1e-9).x

    def summed(self, values):
        return np.array([values[self.groups == k].sum(axis=0) for k in np.unique(self.groups)])

    def z(self, value):
        def full(others):
            return np.insert(others, self.j, value)

        others = np.delete(self.fit, self.j)
        held = full(
            self.least(lambda o: self.losses(full(o)).sum(), others) if len(others) else others
        )
        terms = self.losses(held) - self.losses(self.fit)
        sums = self.summed(terms / np.sqrt(1 - self.leverage))
        spread = np.linalg.norm(sums - (self.shares - 0.05).clip(0) * sums.sum())
        dispersion = min(self.factor, 1) * self.dispersion(held)
        dispersion += max(self.factor - 1, 0) * self.dispersion(self.fit)
        return min(2 * terms.sum() / spread, np.sqrt(2 * terms.sum() / dispersion))

    def interval(self, alpha=0.05, bias=0.0):
        cut, estimate = stats.t.isf(0.4 * alpha, self.freedom) + bias, self.fit[self.j]
        return [
            optimize.brentq(
                lambda v: self.z(v) - cut, *(estimate + sign * self.error * np.array([1, 5]))
            )
            for sign in (-1, 1)
        ]


def guards_p(terms, ceiling=None, unit=1.0, scale=1.0):
    """`terms` has an entry for each individual."""
    versions = [terms] if ceiling is None else [terms, terms.clip(max=ceiling)]
    score = max(len(t) ** 0.5 * t.mean() / np.hypot(t.std(), 0.01 * scale) for t in versions)
    return min(1, max(2 * stats.norm.sf(score), np.exp(-terms.sum() / unit)))
