"""What ending all trade agreements would do to trade and welfare, in a one-sector Armington model.

Each country i has a fixed amount of its own good, and so an income Y_i. Country j spends E_j = Y_j + D_j, a share s_ij
of it on i's good. Deficits D stay as they are, in units of world income. Write w and P for the factors by which the
goods' prices and the consumers' price indices change, b for the estimated direct effect on log trade, and theta for the
trade elasticity. With CES demand, the new equilibrium solves

    P_j^-theta = sum_i s_ij exp(b_ij) w_i^-theta
    X_ij       = s_ij exp(b_ij) (w_i / P_j)^-theta (w_j Y_j + D_j)
    w_i Y_i    = sum_j X_ij

Welfare is real income, w / P. It equals the change in the domestic share s_jj to the power -1 / theta.
"""

import numpy as np
import pandas as pd
from scipy import optimize

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh


def counterfactual(trade, effect, theta):
    """The new flows, and the changes by country. Both frames have exporters as rows and importers as columns."""
    countries = trade.index
    flows, direct = (frame.reindex(index=countries, columns=countries).to_numpy(float) for frame in (trade, effect))
    if len(trade.columns) != len(countries) or not np.isfinite(flows + direct).all() or not np.diag(flows).all():
        raise ValueError("The model needs a flow and an effect for every pair, and each country's domestic sales.")
    income, spending = flows.sum(axis=1), flows.sum(axis=0)

    def demand(price):
        weights = flows / spending * np.exp(direct) * price[:, None] ** -theta
        total = weights.sum(axis=0)
        return weights / total * (price * income + spending - income), total ** (-1 / theta)

    def excess_demand(log_price):
        price = np.exp(log_price)
        excess = demand(price)[0].sum(axis=1) / (price * income) - 1
        # By Walras's law one market clears when the others do, so its equation holds world income fixed instead.
        excess[income.argmax()] = price @ income / income.sum() - 1
        return excess

    solution = optimize.root(excess_demand, np.zeros(len(countries)), tol=1e-12)
    price = np.exp(solution.x)
    new, price_index = demand(price)
    if not np.abs(solution.fun).max() < 1e-10 or new.min() < 0:
        raise RuntimeError("No equilibrium was found. The shock may be too large for the deficits to stay as they are.")
    exports = (new.sum(axis=1) - np.diag(new)) / (income - np.diag(flows))
    changes = {"exports": exports, "price": price, "price_index": price_index, "welfare": price / price_index}
    return pd.DataFrame(new, countries, countries), pd.DataFrame(changes, countries)


def without_agreements(flows, theta):
    """Estimate what agreements do, and undo it in the last year."""
    formula = "trade ~ rta + rta_lag4 + rta_lag8 + rta_lag12 | exporter:year + importer:year + pair | pair"
    slopes = smh.poisson(formula, flows).fit().params
    last = flows[flows.year == flows.year.max()]
    square = last.assign(effect=-last[slopes.index] @ slopes).pivot(index="exporter", columns="importer")
    return counterfactual(square["trade"], square["effect"], theta)


if __name__ == "__main__":
    # The regression does not identify the trade elasticity, so it is an assumption.
    _, changes = without_agreements(hdfe.datasets.gravity(), theta=4)
    print("Changes in percent, for the five countries that lose most")
    print((100 * (changes - 1)).nsmallest(5, "welfare").round(3))
