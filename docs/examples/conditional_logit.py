"""A conditional logit, written for one person. The simulated data has 100 people, each with three alternatives."""

from pathlib import Path

import pandas as pd
from scipy.special import log_softmax

from statsmodels_hdfe import GroupLikelihoodModel


class Choice(GroupLikelihoodModel):
    def loglike_group(self, params, endog, exog):
        return endog @ log_softmax(exog @ params)


data = pd.read_csv(Path(__file__).with_name("choices.csv"))
print(Choice.from_formula("choice ~ 0 + x1 + x2", data, groups="id").fit().summary())
