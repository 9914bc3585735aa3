"""Write the files of the current saved format. Those of a released format are never rewritten."""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

from studies import make, model, quiet  # noqa: E402

from gacm_sm._results.saving import FORMAT  # noqa: E402

data, snps = make(n=150, p=6)
data = data.assign(sex=data.sex.astype("category"), case=data.y > 0, home=np.arange(150) // 3)
formula = "y ~ gacm(snps, env=[a, cr(np.log(b), df=4)], linear=[C(sex)]) + center(w)"
sibs = sparse.block_diag([(np.eye(3) + 1) / 2] * 50)
options = {"binary": True, "groups": "home", "kinship": sibs, "adjust": True}
with quiet():
    whole = model(data, snps, formula, eval_env={"np": np}).fit()
    related = model(data, snps, "case ~ gacm(snps, env=[a]) + w", **options).fit(selected=["rs1"])
    bayes = model(data, snps, "y ~ gacm(snps, env=[a]) + C(sex)").fit_bayes(50, 2, seed=0)

table = data.join(snps).head()
for kind, res in {"whole": whole, "bare": whole, "related": related, "bayes": bayes}.items():
    res.save(HERE / f"format{FORMAT}-{kind}.pkl", remove_data=kind == "bare")
    table[f"{kind}_mean"] = res.fittedvalues
    table[f"{kind}_se"] = res.curve("rs1", "a", table.a).se
table.to_csv(HERE / f"format{FORMAT}.csv", index=False)
