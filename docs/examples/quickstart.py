"""How firms' investment responds to their market value and capital, on Grunfeld's panel from statsmodels."""

import statsmodels.api as sm

import statsmodels_hdfe.formula.api as smh

data = sm.datasets.grunfeld.load_pandas().data
results = smh.poisson("invest ~ np.log(value) + np.log(capital) | firm + year | firm", data).fit()
print(results.summary())
print(results.get_margeff(variables=["value", "capital"]).summary())
