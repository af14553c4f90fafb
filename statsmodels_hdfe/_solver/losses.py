"""What each family minimises, as a function of the linear predictor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._kernels.plain import dot
from .._typing import Array


class Loss:
    """Half the deviance of a row, up to a term free of eta. The default link is the log."""

    #: One Newton step is exact.
    quadratic = False
    #: The weights of a step are the second derivatives themselves.
    exact = True
    #: An effect's best value, given the rest, is log(sum of y / sum of means).
    proportional = False
    #: The farthest that a level of the lead effect moves on its own account in one step.
    stride = 3.0
    #: Beyond this, a level of another effect is not trusted to move alone in one step.
    reach = 2.5

    def mean(self, eta: Array) -> Array:
        """The inverse link."""
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        """The link."""
        return np.log(mean)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """The first and second derivative of the mean."""
        mean = np.exp(eta)
        return mean, mean

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        """The loss."""
        raise NotImplementedError

    def total(self, y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
        """The weighted sum of the loss, and the size of its terms."""
        value = self.value(y, eta, mean) if prior is None else prior * self.value(y, eta, mean)
        return value.sum(), np.abs(value).sum()

    def least(self, y: Array) -> Array:
        """The least loss that a row can have; on the boundary it is zero."""
        return np.where(self.side(y) == 0, self.value(y, self.link(y), y), 0.0)

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        """Minus the first derivative of the loss, and the second."""
        raise NotImplementedError

    def information(self, eta: Array, mean: Array) -> Array:
        """The expected second derivative."""
        raise NotImplementedError

    def curvature(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        """The score, and a positive weight for the Newton step."""
        return self.derivatives(y, eta, mean)

    def side(self, y: Array) -> Array:
        """-1 where only an eta of minus infinity fits y, 1 where only plus infinity does, and 0 elsewhere."""
        return np.zeros(len(y), np.int8)

    def shrink(self, y: Array, average: Any) -> Array:
        """A valid mean near y to start from."""
        return np.where(y > 0, (y + average) / 2, np.abs(average) / 2)

    def relative(self, step: Array, eta: Array) -> Array:
        """A change of eta in units that are free of the outcome's scale."""
        return step

    def room(self, y: Array, eta: Array, step: Array) -> float:
        """The share of ``step`` that takes no row far into a region where its loss is flat."""
        return 8 / np.max(np.where(y > 0, np.abs(step), step), initial=8)


class Poisson(Loss):
    """Poisson with the log link."""

    proportional, stride = True, np.inf

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return mean - y * eta

    def total(self, y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
        means, product = (mean.sum(), dot(y, eta)) if prior is None else (dot(prior, mean), dot(prior * y, eta))
        return means - product, means + abs(product)

    def least(self, y: Array) -> Array:
        return y * (1 - np.log(np.maximum(y, 1e-300)))

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        return y - mean, mean

    def information(self, eta: Array, mean: Array) -> Array:
        return mean

    def side(self, y: Array) -> Array:
        return -(y == 0).view(np.int8)

    def room(self, y: Array, eta: Array, step: Array) -> float:
        return 1.0


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """NB2 with the log link."""

    alpha: float
    side = Poisson.side

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return (y + 1 / self.alpha) * np.log1p(self.alpha * mean) - y * eta

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        inflation = 1 + self.alpha * mean
        return (y - mean) / inflation, mean / inflation * (1 + self.alpha * y) / inflation

    def information(self, eta: Array, mean: Array) -> Array:
        return mean / (1 + self.alpha * mean)


@dataclass(frozen=True)
class Power(Loss):
    """Variance mean ** ``variance`` (0, 2 or 3), and link mean ** ``power``, where 0 stands for the log."""

    variance: int
    power: float
    exact = False

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return (self.variance, self.power) == (0, 1)

    @property
    def stride(self) -> float:  # type: ignore[override]
        return np.inf if self.power else 3.0

    reach = stride  # type: ignore[assignment]

    def mean(self, eta: Array) -> Array:
        if not self.power or self.quadratic:
            return eta if self.power else np.exp(eta)
        return np.where(eta > 0, np.abs(eta) ** (1 / self.power), np.nan)

    def link(self, mean: Array) -> Array:
        return mean**self.power if self.power else np.log(mean)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        if not self.power:
            return super().slopes(eta)
        if self.quadratic:
            return np.ones(np.shape(eta)), np.zeros(np.shape(eta))
        first = self.mean(eta) / (self.power * eta)
        return first, first * (1 / self.power - 1) / eta

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        if self.variance == 2:
            return y / mean + np.log(mean)
        return (y - mean) ** 2 / 2 / (y * mean**2 if self.variance else 1)

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        if self.quadratic:
            return y - mean, np.ones(len(y))
        first, second = self.slopes(eta)
        if not self.variance:
            return (y - mean) * first, first**2 - (y - mean) * second
        variance = mean**self.variance
        bend = second - self.variance * first**2 / mean
        return (y - mean) * first / variance, (first**2 - (y - mean) * bend) / variance

    def information(self, eta: Array, mean: Array) -> Array:
        return np.ones(len(eta)) if self.quadratic else self.slopes(eta)[0] ** 2 / mean**self.variance

    def curvature(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        score, observed = self.derivatives(y, eta, mean)
        return score, observed if self.quadratic else np.maximum(observed, 1e-3 * self.information(eta, mean))

    def total(self, y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
        if self.variance:
            return super().total(y, eta, mean, prior)
        residual = y - mean
        return (dot(residual if prior is None else prior * residual, residual) / 2,) * 2

    def least(self, y: Array) -> Array:
        return super().least(y) if self.variance else np.broadcast_to(0.0, len(y))

    def shrink(self, y: Array, average: Any) -> Array:
        return y if self.quadratic else super().shrink(y, average)

    def relative(self, step: Array, eta: Array) -> Array:
        return step / eta if self.power and not self.quadratic else step

    def room(self, y: Array, eta: Array, step: Array) -> float:
        if self.quadratic:
            return 1.0
        return 0.8 / np.max(-step / eta, initial=0.8) if self.power else 8 / np.max(np.abs(step), initial=8)


class Binomial(Loss):
    """A share between 0 and 1. Links give log probabilities and hazards, which stay exact in the tails."""

    def logs(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p)."""
        raise NotImplementedError

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        """p' / p, p' / (1 - p) and p'' / p'."""
        raise NotImplementedError

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        up, _, bend = self.hazards(eta)
        first = up * self.mean(eta)
        return first, first * bend

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        success, failure = self.logs(eta)
        return -y * success - (1 - y) * failure

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        up, down, bend = self.hazards(eta)
        return y * up - (1 - y) * down, np.maximum(y * up * (up - bend) + (1 - y) * down * (down + bend), 0)

    def information(self, eta: Array, mean: Array) -> Array:
        up, down, _ = self.hazards(eta)
        return up * down

    def least(self, y: Array) -> Array:
        return special.entr(y) + special.entr(1 - y)

    def side(self, y: Array) -> Array:
        return (y == 1).view(np.int8) - (y == 0).view(np.int8)

    def shrink(self, y: Array, average: Any) -> Array:
        return 0.8 * y + 0.2 * np.clip(average, 1e-6, 1 - 1e-6)

    def room(self, y: Array, eta: Array, step: Array) -> float:
        against = np.where(step > 0, y < 1, y > 0)
        return 1 / np.max(against * np.abs(step) / (6 + np.maximum(-np.sign(step) * eta, 0)), initial=1)


class Logit(Binomial):
    """Binomial with the logistic link."""

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-eta, 700)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        up, down = self.mean(-eta), self.mean(eta)
        return up, down, up - down

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        rest = self.mean(-eta)
        return y * rest - (1 - y) * mean, mean * rest


class Probit(Binomial):
    """Binomial with the normal link."""

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def logs(self, eta: Array) -> tuple[Array, Array]:
        return special.log_ndtr(eta), special.log_ndtr(-eta)

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        up, down = (np.sqrt(2 / np.pi) / special.erfcx(sign * eta / np.sqrt(2)) for sign in (-1, 1))
        return up, down, -eta


class CLogLog(Binomial):
    """Binomial with the complementary log-log link."""

    @staticmethod
    def _rate(eta: Array) -> Array:
        return np.exp(np.clip(eta, -700, 300))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self._rate(eta))

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def logs(self, eta: Array) -> tuple[Array, Array]:
        return np.log(self.mean(eta)), -self._rate(eta)

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        rate = self._rate(eta)
        return rate * np.exp(-rate) / self.mean(eta), rate, 1 - rate
