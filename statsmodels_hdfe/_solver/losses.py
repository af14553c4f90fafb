"""What each family minimises, as a function of the linear predictor η.

The losses are the negative quasi-log-likelihoods of McCullagh and Nelder (1989, chapter 9), for a mean μ(η).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._kernels import Kernels
from .._kernels.elementary import Formula, exp, larger, log1p
from .._kernels.vectors import TINY, dot, poisson_sums
from .._typing import Array

#: One step changes no mean by more than e to this power, about 3,000-fold, where the loss would not show the harm.
MAX_LOG_MOVE = 8.0
# A quadratic model of exp is poor beyond about 3, which bounds what one level moves on its own account in one step.
_LEAD_STEP, _EFFECT_STEP = 3.0, 2.5
# A power link needs η > 0, so one step takes at most this share of it away.
_TOWARD_ZERO = 0.8
# Where the observed information is negative or tiny, a step uses this share of the expected one.
_LEAST_CURVATURE = 1e-3
# A binomial row goes at most this far past η = 0 toward the outcome that it does not have, where its weight vanishes.
_BINOMIAL_MOVE = 6.0
# A binomial start is this share of the way from the outcome to the average, which keeps that far from 0 and 1.
_BINOMIAL_SHRINKAGE, _BINOMIAL_MARGIN = 0.2, 1e-6
# exp overflows a little beyond the first, and the square of exp beyond the second.
_EXP_RANGE, _SQUARED_EXP_RANGE = 700, 300


class Loss:
    """Half the deviance of a row, up to a term free of η. The default link is the log."""

    #: The weights of a step are the second derivatives themselves.
    exact = True
    #: An effect's best value, given the rest, is log(sum of y / sum of means).
    proportional = False
    #: The second derivatives are the expected ones too.
    canonical = False
    #: What the kernels may evaluate in one pass: the mean with the loss, and the score with the second derivative.
    formulas: tuple[Formula, Formula] | None = None

    @property
    def quadratic(self) -> bool:
        """Whether one Newton step is exact."""
        return False

    @property
    def max_lead_step(self) -> float:
        """The farthest that a level of the lead effect moves on its own account in one step."""
        return _LEAD_STEP

    @property
    def max_effect_step(self) -> float:
        """Beyond this, a level of another effect, or a sparse regressor, is not trusted to move alone in one step."""
        return _EFFECT_STEP

    def mean(self, eta: Array) -> Array:
        """The inverse link."""
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        """The link."""
        return np.log(mean)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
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

    def saturated(self, y: Array, kernels: Kernels) -> Array:
        """The least loss that a row can have, at μ = y. On the boundary it is zero."""
        return np.where(self.side(y) == 0, self.value(y, self.link(y), y), 0.0)

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        """The score, which is minus the first derivative of the loss, and the second derivative."""
        raise NotImplementedError

    def information(self, eta: Array, mean: Array) -> Array:
        """The expected second derivative, μ'² / V(μ)."""
        raise NotImplementedError

    def curvature(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        """The score, and a positive weight for the Newton step."""
        return self.derivatives(y, eta, mean)

    def side(self, y: Array) -> Array:
        """-1 where only an η of minus infinity fits y, 1 where only plus infinity does, and 0 on *interior* rows."""
        return np.zeros(len(y), np.int8)

    def starting_mean(self, y: Array, average: float) -> Array:
        """A valid mean near y."""
        return np.where(y > 0, (y + average) / 2, np.abs(average) / 2)

    def relative(self, step: Array, eta: Array) -> Array:
        """A change of η in units that are free of the outcome's scale."""
        return step

    def size_of(self, eta: Array) -> Array:
        """What the rounding error of η is relative to. The inverse link has its own, even where η is near zero."""
        return np.abs(eta) + 1

    def safe_length(self, y: Array, eta: Array, step: Array) -> float:
        """The share of ``step`` that takes no row far into a region where its loss is flat."""
        return MAX_LOG_MOVE / np.max(np.where(y > 0, np.abs(step), step), initial=MAX_LOG_MOVE)


def _zeros_on_boundary(y: Array) -> Array:
    return -(y == 0).view(np.int8)


class Poisson(Loss):
    """Poisson with the log link. For y ≥ 0 and μ = exp(η), the loss is μ - yη."""

    proportional = canonical = True

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return mean - y * eta

    def total(self, y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
        means, product = poisson_sums(y, eta, mean, prior)
        return means - product, means + abs(product)

    def saturated(self, y: Array, kernels: Kernels) -> Array:
        values = kernels.log(np.maximum(y, TINY))
        values *= y
        return np.subtract(y, values, out=values)

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        return y - mean, mean

    def information(self, eta: Array, mean: Array) -> Array:
        return mean

    def side(self, y: Array) -> Array:
        return _zeros_on_boundary(y)

    def safe_length(self, y: Array, eta: Array, step: Array) -> float:
        """The total loss cannot see a light row overshoot, and a mean that is too large falls only e-fold a step.

        So no mean rises far above both itself and its outcome. For a zero, the least positive outcome stands in.
        """
        far = np.flatnonzero(step > MAX_LOG_MOVE)
        if not far.size:
            return 1.0
        outcome = np.maximum(y[far], np.min(y[y > 0], initial=np.inf))
        return float(np.min((MAX_LOG_MOVE + np.maximum(np.log(outcome) - eta[far], 0)) / step[far], initial=1.0))


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """NB2 with the log link. For y ≥ 0, μ = exp(η) and α > 0, the loss is (y + 1/α) log(1 + αμ) - yη."""

    alpha: float

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return (y + 1 / self.alpha) * np.log1p(self.alpha * mean) - y * eta

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        inflation = 1 + self.alpha * mean
        return (y - mean) / inflation, mean / inflation * (1 + self.alpha * y) / inflation

    def information(self, eta: Array, mean: Array) -> Array:
        return mean / (1 + self.alpha * mean)

    def side(self, y: Array) -> Array:
        return _zeros_on_boundary(y)


@dataclass(frozen=True)
class Power(Loss):
    """The variance μ ** ``variance`` and the link μ ** ``power``, where a power of 0 stands for the log.

    ============  ================  ==========  ====================
    ``variance``  Family            Outcomes    Loss
    ============  ================  ==========  ====================
    0             Gaussian          any         (y - μ)² / 2
    2             Gamma             y > 0       y / μ + log μ
    3             Inverse Gaussian  y > 0       (y - μ)² / (2 y μ²)
    ============  ================  ==========  ====================

    Except in the linear model, μ must be positive. Under the log link the gamma loss takes zeros too, as a
    pseudo-likelihood, and a row with y ≤ 0 is on the boundary, since its loss falls all the way to μ = 0.
    """

    variance: int
    power: float
    exact = False

    @property
    def quadratic(self) -> bool:
        return (self.variance, self.power) == (0, 1)

    @property
    def max_lead_step(self) -> float:
        return np.inf if self.power else _LEAD_STEP  # With a power link, η has the outcome's units.

    @property
    def max_effect_step(self) -> float:
        return self.max_lead_step

    def mean(self, eta: Array) -> Array:
        if not self.power or self.quadratic:
            return eta if self.power else np.exp(eta)
        return np.where(eta > 0, np.abs(eta) ** (1 / self.power), np.nan)

    def link(self, mean: Array) -> Array:
        return mean**self.power if self.power else np.log(mean)

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        if not self.power:
            return super().mean_derivatives(eta)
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
        first, second = self.mean_derivatives(eta)
        if not self.variance:
            return (y - mean) * first, first**2 - (y - mean) * second
        variance = mean**self.variance
        curvature = second - self.variance * first**2 / mean
        return (y - mean) * first / variance, (first**2 - (y - mean) * curvature) / variance

    def information(self, eta: Array, mean: Array) -> Array:
        return np.ones(len(eta)) if self.quadratic else self.mean_derivatives(eta)[0] ** 2 / mean**self.variance

    def curvature(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        score, observed = self.derivatives(y, eta, mean)
        if self.quadratic:
            return score, observed
        return score, np.maximum(observed, _LEAST_CURVATURE * self.information(eta, mean))

    def total(self, y: Array, eta: Array, mean: Array, prior: Array | None) -> tuple[float, float]:
        if self.variance:
            return super().total(y, eta, mean, prior)
        residual = y - mean
        return (float(dot(residual if prior is None else prior * residual, residual)) / 2,) * 2

    def saturated(self, y: Array, kernels: Kernels) -> Array:
        return super().saturated(y, kernels) if self.variance else np.broadcast_to(0.0, len(y))

    def side(self, y: Array) -> Array:
        return super().side(y) if self.power else -(y <= 0).view(np.int8)

    def starting_mean(self, y: Array, average: float) -> Array:
        return y if self.quadratic else super().starting_mean(y, average)

    def relative(self, step: Array, eta: Array) -> Array:
        return step / eta if self.power and not self.quadratic else step

    def size_of(self, eta: Array) -> Array:
        return np.abs(eta) if self.power else super().size_of(eta)

    def safe_length(self, y: Array, eta: Array, step: Array) -> float:
        if self.quadratic:
            return 1.0
        if self.power:
            return _TOWARD_ZERO / np.max(-step / eta, initial=_TOWARD_ZERO)
        return MAX_LOG_MOVE / np.max(np.abs(step), initial=MAX_LOG_MOVE)


class Binomial(Loss):
    """For a share 0 ≤ y ≤ 1 and a probability p(η), the loss is -y log p - (1 - y) log(1 - p).

    Each link gives log probabilities and hazards, which stay exact in the tails.
    """

    def logs(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p)."""
        raise NotImplementedError

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        """p' / p, p' / (1 - p) and p'' / p'."""
        raise NotImplementedError

    def mean_derivatives(self, eta: Array) -> tuple[Array, Array]:
        up, _, ratio = self.hazards(eta)
        first = up * self.mean(eta)
        return first, first * ratio

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        success, failure = self.logs(eta)
        return -y * success - (1 - y) * failure

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        up, down, ratio = self.hazards(eta)
        return y * up - (1 - y) * down, np.maximum(y * up * (up - ratio) + (1 - y) * down * (down + ratio), 0)

    def information(self, eta: Array, mean: Array) -> Array:
        up, down, _ = self.hazards(eta)
        return up * down

    def saturated(self, y: Array, kernels: Kernels) -> Array:
        return special.entr(y) + special.entr(1 - y) if (y * y != y).any() else np.zeros(len(y))

    def side(self, y: Array) -> Array:
        return (y == 1).view(np.int8) - (y == 0).view(np.int8)

    def starting_mean(self, y: Array, average: float) -> Array:
        inside = np.clip(average, _BINOMIAL_MARGIN, 1 - _BINOMIAL_MARGIN)
        return (1 - _BINOMIAL_SHRINKAGE) * y + _BINOMIAL_SHRINKAGE * inside

    def safe_length(self, y: Array, eta: Array, step: Array) -> float:
        far = np.flatnonzero(np.abs(step) > _BINOMIAL_MOVE)
        y, eta, step = y[far], eta[far], step[far]
        against = np.where(step > 0, y < 1, y > 0)
        return 1 / np.max(against * np.abs(step) / (_BINOMIAL_MOVE + np.maximum(-np.sign(step) * eta, 0)), initial=1)


def _logit_point(y: Array, eta: Array) -> tuple[Array, Array]:
    """In terms of the odds of the less likely outcome, which cannot overflow."""
    odds = exp(larger(-np.abs(eta), -_EXP_RANGE))
    return larger(odds, 1.0 * (eta > 0)) / (1 + odds), log1p(odds) + ((eta > 0) - y) * eta


def _logit_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    odds = exp(larger(-np.abs(eta), -_EXP_RANGE))
    likely = 1 / (1 + odds)
    success, failure = larger(odds, 1.0 * (eta > 0)) * likely, larger(odds, 1.0 * (eta <= 0)) * likely
    return y * failure - (1 - y) * success, success * failure


class Logit(Binomial):
    """Binomial with p = 1 / (1 + exp(-η)), for which the loss is log(1 + exp(η)) - yη."""

    canonical = True
    formulas = _logit_point, _logit_derivatives

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-eta, _EXP_RANGE)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def value(self, y: Array, eta: Array, mean: Array) -> Array:
        return _logit_point(y, eta)[1]

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        up, down = self.mean(-eta), self.mean(eta)
        return up, down, up - down

    def derivatives(self, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
        return _logit_derivatives(y, eta)


class Probit(Binomial):
    """Binomial with p = Φ(η), the normal distribution function."""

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
    """Binomial with p = 1 - exp(-exp(η)), the complementary log-log link."""

    @staticmethod
    def _rate(eta: Array) -> Array:
        return np.exp(np.clip(eta, -_EXP_RANGE, _SQUARED_EXP_RANGE))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self._rate(eta))

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def logs(self, eta: Array) -> tuple[Array, Array]:
        return np.log(self.mean(eta)), -self._rate(eta)

    def hazards(self, eta: Array) -> tuple[Array, Array, Array]:
        rate = self._rate(eta)
        return rate * np.exp(-rate) / self.mean(eta), rate, 1 - rate
