"""A Cox model stratified by hospital, with Breslow's treatment of ties. Each stratum is one independent term."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from statsmodels_hdfe import robust_covariance

rng = np.random.default_rng(0)
data = pd.DataFrame({"hospital": np.repeat(np.arange(40), 12), "dose": rng.standard_normal(480)})
data["time"] = rng.exponential(np.exp(rng.standard_normal(40)[data.hospital] - 0.5 * data.dose))
data["died"] = rng.random(480) < 0.8
strata = [
    (part.time.to_numpy(), part.died.to_numpy(), part[["dose"]].to_numpy()) for _, part in data.groupby("hospital")
]


def stratum(params, time, died, exog):
    index, at_risk = exog @ params, time >= time[:, None]
    return np.sum((index - np.log(at_risk @ np.exp(index)))[died])


results = sm.PHReg(data.time, data[["dose"]], status=data.died, strata=data.hospital).fit()
covariance = robust_covariance(results, lambda params: [stratum(params, *part) for part in strata])
print(f"dose {results.params[0]:.4f}, standard error {results.bse[0]:.4f}, robust {np.sqrt(covariance[0, 0]):.4f}")
