"""The manual's translations: our side of each runs, and gives the numbers of fixest where R has it."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import statsmodels_hdfe as hdfe
import statsmodels_hdfe.formula.api as smh

from helpers import drops, panel

pytestmark = drops
PAGE = (Path(__file__).parents[1] / "docs" / "other-tools.md").read_text("utf-8")


def code_in(cell):
    return [code.replace("\\|", "|") for code in re.findall("`(.*?)`", cell)]


ROWS = [[code_in(cell) for cell in line.split(" | ")] for line in PAGE.splitlines() if line.startswith("| `")]
OURS = [code for row in ROWS for code in row[1] if re.match(r"smh\.\w+\(|results\.|hdfe\.", code)]
FIXEST = {row[0][0]: row[1][0] for row in ROWS if re.match(r"fe\w+\(", row[0][0])}


@pytest.fixture(scope="module")
def names():
    """A panel with the page's columns, in which one unit is a singleton and one has only zeros."""
    data = panel(rows=1200).assign(a=np.arange(1200) // 12, t=np.arange(1200) % 12)
    d = data.assign(x=data.x1, z=data.off, p=data.x2 + 3 * data.off, g=data.cl, h=data.cl2, n=data["pop"], k=data.f)
    d = d.assign(y=(d.y + (d.a == 0)) * (d.a != 1)).iloc[11:]
    results = smh.poisson("y ~ x + z | a + b", d).fit()
    return {"d": d, "smh": smh, "hdfe": hdfe, "np": np, "ssc": {"small_sample": "fixest"}, "results": results}


def test_our_side_runs(names):
    assert len(OURS) > 30 and len(FIXEST) > 10
    for code in OURS:
        if "plot_" not in code and not code.startswith("results.separation"):
            found = eval(code, names)
            assert found is not None and getattr(found, "converged", True), code


def test_fixest_gives_the_same_numbers(names, tmp_path):
    check = ["Rscript", "-e", "stopifnot(packageVersion('fixest') >= '0.13')"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("needs R with fixest 0.13 or later")
    names["d"].to_csv(tmp_path / "d.csv", index=False)
    script = [
        "library(fixest); d = read.csv('d.csv'); setFixest_estimation(fixef.tol = 1e-10, glm.tol = 1e-12)",
        "report = function(m) cat(sprintf('%.15g', c(nobs(m), sort(coef(m)), se(m)[order(coef(m))])), '\\n')",
        *(f"for (m in as.list({line})) report(m)" if "sw" in line else f"report({line})" for line in FIXEST),
    ]
    (tmp_path / "fits.R").write_text("\n".join(script))
    printed = subprocess.check_output(["Rscript", "fits.R"], cwd=tmp_path, text=True, stderr=subprocess.DEVNULL)
    fits = [(code, eval(code, names)) for code in FIXEST.values()]
    fits = [(code, fit) for code, found in fits for fit in (found if "fit_many" in code else [found])]
    for (code, fit), line in zip(fits, printed.splitlines(), strict=True):
        ours = fit.tidy().sort_values("estimate")
        expected = np.array(line.split(), float)
        np.testing.assert_allclose([fit.nobs, *ours.estimate, *ours.std_error], expected, 1e-5, err_msg=code)
