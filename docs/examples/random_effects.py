"""A linear panel with a normal random effect, vectorised over firms, with two extra parameters."""

import numpy as np
import statsmodels.api as sm

from statsmodels_hdfe import GroupLikelihoodModel


class RandomEffects(GroupLikelihoodModel):
    def loglikeobs(self, params):
        between, within = np.exp(2 * params[-2:])
        residual, rows = self.endog - self.exog @ params[:-2], np.bincount(self.groups)
        total, squares = np.bincount(self.groups, residual), np.bincount(self.groups, residual**2)
        distance = (squares - between * total**2 / (within + rows * between)) / within
        return -(rows * np.log(2 * np.pi * within) + np.log1p(rows * between / within) + distance) / 2


data = sm.datasets.grunfeld.load_pandas().data
model = RandomEffects.from_formula(
    "np.log(invest) ~ np.log(value) + np.log(capital)",
    data,
    groups="firm",
    extra_params_names=["log sd between", "log sd within"],
)
print(model.fit(cov_type="robust").summary())
