"""Every loss's derivatives, against differences of its own value."""

import numpy as np
import pytest

from statsmodels_hdfe._sample.search import Barrier
from statsmodels_hdfe._solver import losses

from helpers import close

COUNTS, SHARES, POSITIVE = [0, 0.3, 1, 7], [0, 0.2, 0.5, 1], [0.1, 0.7, 1, 5]
CASES = [
    (losses.Poisson(), COUNTS),
    (losses.NegativeBinomial(0.6), COUNTS),
    (losses.Power(2, 0.0), COUNTS),
    *((losses.Power(variance, power), POSITIVE) for variance in (0, 2, 3) for power in (0.0, 1.0, 0.5, -1.0, -2.0)),
    *((loss(), SHARES) for loss in (losses.Logit, losses.Probit, losses.CLogLog)),
    (Barrier(), [-1, 0, 1]),
]


def slope(function, eta, step=1e-4):
    """The central difference of the fourth order."""
    return sum(weight * function(eta + k * step) for k, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1))) / (12 * step)


def test_every_loss_is_here():
    def concrete(kind):
        return {leaf for child in kind.__subclasses__() for leaf in concrete(child)} or {kind}

    assert {type(loss) for loss, _ in CASES} == concrete(losses.Loss)


@pytest.mark.parametrize(
    ("loss", "outcomes"), CASES, ids=lambda case: str(getattr(case, "__dict__", "") or type(case).__name__)
)
def test_derivatives(loss, outcomes):
    etas = [0.3, 1, 2.2] if getattr(loss, "power", 0) else [-3, -0.4, 0, 0.8, 2]
    y, eta = (values.ravel().astype(float) for values in np.meshgrid(outcomes, etas))
    mean = loss.mean(eta)
    score, second = loss.derivatives(y, eta, mean)
    close(score, -slope(lambda at: loss.value(y, at, loss.mean(at)), eta), 1e-7, 1e-9)
    close(second, -slope(lambda at: loss.derivatives(y, at, loss.mean(at))[0], eta), 1e-7, 1e-9)
    close(loss.total(y, eta, mean, np.abs(y) + 1)[0], (np.abs(y) + 1) @ loss.value(y, eta, mean))
    if not isinstance(loss, Barrier):
        close(loss.link(mean), eta, 1e-9, 1e-12)
        close(loss.information(eta, mean), loss.derivatives(mean, eta, mean)[1])
        close(loss.mean_derivatives(eta)[0], slope(loss.mean, eta), 1e-7, 1e-9)
        close(loss.mean_derivatives(eta)[1], slope(lambda at: loss.mean_derivatives(at)[0], eta), 1e-7, 1e-9)
