"""What trade agreements do to trade, on a simulated panel in which they raise it by 65% in the end."""

import numpy as np

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

flows = hdfe.datasets.gravity()
results = smh.poisson("trade ~ rta + rta_lag4 + rta_lag8 | exporter:year + importer:year + pair | pair", flows).fit()
print(results.summary(), end="\n\n")
print(results.nlcom(lambda b: {"total effect in percent": 100 * (np.exp(b.sum()) - 1)}).round(3).to_string())
