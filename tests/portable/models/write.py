"""Write the files of the current format version. Those of a released one are never rewritten."""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))

import numpy as np  # noqa: E402
from studies import make, model, quiet  # noqa: E402

from gacm_sm._portable.schema import VERSION  # noqa: E402

TERMS = (
    "y ~ gacm(snps, env=[a, cr(np.log(b), df=3)], linear=[C(sex)], n_knots=1, degree=2)"
    " + bs(w, df=3):C(sex, Sum) + standardize(w) + I((w > 2) & (sex == 'F'))"
)
data, snps = make(n=150, p=6, binary=True)
options = {"binary": True, "eval_env": {"np": np}, "offset": "shift"}
data["shift"] = data.w / 10
with quiet():
    simple = "y ~ gacm(snps, env=[cc(a, df=3)]) + w"
    fits = {
        "terms": model(data, snps, TERMS, **options).fit(selected=["rs1"]),
        "adjusted": model(data, snps, simple, adjust=True, **options).fit(selected=["rs1"]),
        "bayes": model(data, snps, simple, **options).fit_bayes(10, 2, seed=0, warmup=10),
    }
table = data.join(snps).head(8)
for name, res in fits.items():
    res.export(HERE / f"version{VERSION}-{name}.json")
    table = table.join(res.get_prediction(table).summary_frame().add_prefix(f"{name}_"))
table.to_csv(HERE / f"version{VERSION}.csv", index=False)
