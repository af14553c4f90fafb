"""The restricted wild cluster bootstrap of one slope, by linearisation (MacKinnon, Nielsen and Webb 2025).

At the fit with the slope held at its null value, let cluster g have the score s_g and the information J_g, and let a be
the slope's row of J⁻. With the weights v, one Newton step moves the slope by Σ v_g c_g, where c_g = a's_g, and leaves
cluster g the score v_g c_g - Σ_h Q_gh v_h, where Q_gh = a'J_g J⁻ s_h. So c and Q are all that a draw needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from .._estimation.record import Fit
from .._kernels.vectors import largest
from .._solver.alternating import projection_for
from .._solver.expectile import fit_expectile
from .._solver.loadings import values_of
from .._solver.newton import Newton, Start
from .._solver.per_block import PerBlock
from .._solver.projection import Fit as Coefficients
from .._solver.solution import Design, Solution
from .._typing import Array
from ..exceptions import DataError, SizeError, check_choice
from ..settings import check_count, check_fraction
from .influence import Clusters
from .leave_out import design_of, one_step
from .matrices import between_clusters

Weights: TypeAlias = Literal["rademacher", "webb"]
Variant: TypeAlias = Literal["S", "C"]

#: The matrix Q has the square of this many clusters at most, 200 MB.
MAX_CLUSTERS = 5_000
# The sizes of the weights, each of which has either sign. Webb's (2023) have six points.
_SIZES = {"rademacher": np.sqrt([1.0]), "webb": np.sqrt([0.5, 1.0, 1.5])}
# Weights are drawn about this many at a time, 8 MB.
_DRAWN_AT_ONCE = 2**20
# A draw that falls short of the statistic by this share ties with it.
_TIE = 1e-9
# The fit under a distant null is reached in at most so many stages, each of which is a safe step.
_STAGES = 30
# In standard errors: the steps in which a limit is sought, how far out, and to what accuracy.
_STEP, _FARTHEST, _ACCURACY = 0.5, 20, 1e-7
# The draws are smooth in the null value. Over a stretch that moves no linear predictor by more than the first number,
# a polynomial through so many fits stands in for further fits.
_SMOOTH, _NODES = 0.25, 6


class NoRestrictedFit(Exception):
    """The fit with the slope held at a value did not converge."""


@dataclass(frozen=True)
class Plan:
    """The arguments of ``wild_bootstrap`` that say how to draw. One ``seed`` gives every test the same weights."""

    reps: int
    weights: Weights
    variant: Variant
    alpha: float
    seed: int

    def __post_init__(self) -> None:
        check_count("reps", self.reps)
        check_choice("weights", self.weights, get_args(Weights))
        check_choice("variant", self.variant, get_args(Variant))
        check_fraction("alpha", self.alpha)
        check_count("seed", self.seed, 0)

    def enumerates(self, clusters: int) -> bool:
        """Whether every pattern of signs is taken once."""
        return self.weights == "rademacher" and 2 ** int(clusters) <= self.reps

    def count(self, clusters: int) -> int:
        """The number of draws."""
        return 2**clusters if self.enumerates(clusters) else int(self.reps)

    def draws(self, clusters: int) -> Iterator[Array]:
        """The weights, draws by clusters, some draws at a time."""
        random, sizes, count = np.random.default_rng(self.seed), _SIZES[self.weights], self.count(clusters)
        step = _DRAWN_AT_ONCE // clusters
        for first in range(0, count, step):
            numbers = np.arange(first, min(first + step, count))
            if self.enumerates(clusters):
                yield 1.0 - 2.0 * (numbers[:, None] >> np.arange(clusters) & 1)
            else:
                yield random.choice(np.r_[-sizes, sizes], (len(numbers), clusters))


def check_size(clusters: Clusters) -> None:
    """Raise if there are too many clusters for Q."""
    if len(clusters) > MAX_CLUSTERS:
        raise SizeError(
            f"The wild bootstrap is limited to {MAX_CLUSTERS:,} clusters, and {clusters.name!r} has {len(clusters):,}. "
            "With so many, use cov_type='cluster'."
        )


def _loading(solution: Solution, slope: int) -> PerBlock[Array]:
    """Aa: what each row's score moves the slope by."""
    combination = solution.information.demeaned.mixed(solution.slope_bread()[slope][None])
    return solution.loadings(combination).map(lambda columns: values_of(columns)[0])


@dataclass(frozen=True, eq=False)
class WildTest:
    """The tests of one slope. ``error`` is its clustered error which, like the draws', has no small-sample factor."""

    fit: Fit
    clusters: Clusters
    plan: Plan
    slope: int
    error: float

    @cached_property
    def _others(self) -> list[int]:
        return [j for place, j in enumerate(self.fit.sample.selection.kept) if place != self.slope]

    @cached_property
    def _design(self) -> Design:
        return design_of(self.fit.solution.blocks, self._others)

    @cached_property
    def _direction(self) -> PerBlock[Array]:
        """The move of the linear predictor for each unit of the slope, when all else follows it to the first order."""
        solution = self.fit.solution
        return _loading(solution, self.slope).map(np.divide, solution.inverse_information()[self.slope, self.slope])

    def _restricted(self, value: float) -> Newton:
        """The iteration that has fitted all else, with the slope at ``value``. A dispersion stays at its estimate."""
        fit, design, loss, run = self.fit, self._design, self.fit.loss, self.fit.run
        eta, remaining = fit.solution.eta, value - fit.params[self.slope]
        projection = projection_for(design.blocks, fit.estimator.demeaning, fit.solution.design.stage)
        for _ in range(_STAGES):
            change = self._direction.map(np.multiply, remaining)
            share = min(design.blocks.ask(lambda block, *own: loss.safe_length(block.y, *own), eta, change))
            eta = eta.map(np.add, change.map(np.multiply, share))
            start = Start(eta, Coefficients(np.zeros(len(self._others)), np.zeros(projection.size)))
            try:
                newton = Newton(design.blocks, projection, design.columns.values, loss, start, run.control)
            except DataError as error:
                raise NoRestrictedFit from error
            if not newton.run(run.maxiter, run.tol):
                break
            if share == 1:
                if run.expectile is None or fit_expectile(newton, run.expectile, run.maxiter, run.tol):
                    return newton
                break
            eta, remaining = newton.eta, remaining * (1 - share)
        raise NoRestrictedFit

    def _parts(self, value: float) -> tuple[Array, Array]:
        """c and Q."""
        fit, newton = self.fit, self._restricted(value)
        try:
            full = replace(fit.solution.design, blocks=newton.blocks)
            null = Solution.at(full, fit.loss, fit.estimator.demeaning, newton.eta)
            score = null.score
            if self.plan.variant == "S":
                restricted = Solution.after(newton, self._design.columns, True)
                found = one_step(fit, restricted, self._others, self.clusters, "Use variant='C'.")
                score = null.blocks.distribute(found.scores)
        except DataError as error:  # The information is singular so far from the estimate.
            raise NoRestrictedFit from error
        weighted = null.weighted.map(lambda own, loading: own.weights * loading, _loading(null, self.slope))
        moves = self.clusters.sums(null, null.loadings(), score) @ null.slope_bread()[self.slope]
        return moves, between_clusters(null, self.clusters, weighted, score)

    def _draws(self, value: float) -> Array:
        """Each draw's move of the slope, and its clustered variance."""
        moves, passed_on = self._parts(value)
        left, parts = np.diag(moves) - passed_on.T, []
        for weights in self.plan.draws(len(moves)):
            scores = weights @ left
            parts.append([weights @ moves, np.einsum("rg,rg->r", scores, scores)])
        return np.hstack(parts)

    @cached_property
    def _ties(self) -> Array | bool:
        """The draws that give back the sample's statistic exactly, whatever rounding makes of them."""
        if not (self.fit.loss.quadratic and self.plan.variant == "C"):
            return False
        return np.concatenate([(v == v[:, :1]).all(axis=1) for v in self.plan.draws(len(self.clusters))])

    def _share_beyond(self, draws: Array, distance: float) -> float:
        return float(np.mean((draws[0] ** 2 >= (distance * (1 - _TIE)) ** 2 * draws[1]) | self._ties))

    def pvalue(self, value: float) -> float:
        """The share of draws whose |t| is at least the sample's."""
        return self._share_beyond(self._draws(value), (value - self.fit.params[self.slope]) / self.error)

    def lower(self, alpha: float) -> float:
        """The lower limit of the interval at the level 1 - alpha."""
        return self._limit(-1, alpha)

    def upper(self, alpha: float) -> float:
        """Its upper limit."""
        return self._limit(1, alpha)

    def _limit(self, side: int, alpha: float) -> float:
        """Walk out on one side to the first value that is rejected, and halve that step. Infinite if none is."""
        estimate, known = self.fit.params[self.slope], dict[float, Array]()

        def exact(distance: float) -> Array:
            if distance not in known:
                known[distance] = self._draws(estimate + side * distance * self.error)
            return known[distance]

        def halved(draws: Callable[[float], Array], inner: float, outer: float, width: float) -> tuple[float, float]:
            while outer - inner > width:
                middle = (inner + outer) / 2
                rejected = self._share_beyond(draws(middle), middle) <= alpha
                inner, outer = (inner, middle) if rejected else (middle, outer)
            return inner, outer

        steps = np.arange(1, _FARTHEST / _STEP + 1) * _STEP
        outer = next((step for step in steps if self._share_beyond(exact(step), step) <= alpha), None)
        if outer is None:
            return side * np.inf
        loss, width = self.fit.loss, _STEP
        if not loss.quadratic:
            peak = max(self._direction.ask(lambda own, eta: largest(loss.relative(own, eta)), self.fit.solution.eta))
            width = max(_SMOOTH / (peak * self.error), _ACCURACY)
        inner, outer = halved(exact, outer - _STEP, outer, width)
        nodes = [inner, *(inner + (outer - inner) * np.sin(np.linspace(0, np.pi / 2, _NODES)[1:-1]) ** 2), outer]
        outer = halved(_polynomial(nodes, [exact(node) for node in nodes]), inner, outer, _ACCURACY)[1]
        return float(estimate + side * outer * self.error)


def _polynomial(nodes: list[float], values: list[Array]) -> Callable[[float], Array]:
    """The polynomial through these values, in Lagrange's form."""

    def at(x: float) -> Array:
        factors = [np.prod([(x - other) / (node - other) for other in nodes if other != node]) for node in nodes]
        return np.tensordot(factors, values, 1)

    return at
