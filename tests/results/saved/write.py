"""Write the files of the current saved format. Those of a released format are never rewritten."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

from studies import make, model  # noqa: E402

from gacm_sm._results.saving import FORMAT  # noqa: E402

data, snps = make(n=150, p=6)
data["sex"] = data.sex.astype("category")
formula = "y ~ gacm(snps, env=[a, cr(np.log(b), df=4)], linear=[C(sex)]) + center(w)"
res = model(data, snps, formula, eval_env={"np": np}).fit()
res.save(HERE / f"format{FORMAT}-whole.pkl")
res.save(HERE / f"format{FORMAT}-bare.pkl", remove_data=True)
table = data.join(snps).assign(expected=res.fittedvalues).head()
table.to_csv(HERE / f"format{FORMAT}.csv", index=False)
