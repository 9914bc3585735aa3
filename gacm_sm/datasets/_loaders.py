"""The data sets that ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gacm_sm._genotypes.container import Genotypes
from gacm_sm._genotypes.files import read_genotypes
from gacm_sm._messages import check_choice
from gacm_sm._typing import Floats
from gacm_sm.datasets._study import Curves, Study, Truth

_DATA = Path(__file__).parent / "data"


def load_1000g(panel: str = "thin") -> Genotypes:
    """Real genotypes of 378 Europeans of the 1000 Genomes Project, on chromosome 22.

    Parameters
    ----------
    panel : {"thin", "dense"}
        1,447 SNPs spread along the chromosome, or 1,500 neighbours in strong LD.

    Returns
    -------
    Genotypes

    References
    ----------
    The 1000 Genomes Project Consortium (2015), Nature 526:68-74.
    """
    check_choice("panel", panel, ["thin", "dense"])
    return read_genotypes(_DATA / "1000g" / ("kg_eur_thin" if panel == "thin" else "kg_eur_small"))


def _sleep_valley(hours: Floats) -> Floats:
    return 5.5 * np.tanh(((hours - 7) / 2.2) ** 2) - 1.2


def _fades_with_activity(hours: Floats) -> Floats:
    return 4.5 * np.exp(-hours / 1.2) - 1.8


def _rises_with_pressure(mmhg: Floats) -> Floats:
    return 2.0 * np.tanh((mmhg - 77) / 9)


def _short_sleep(hours: Floats) -> Floats:
    return 0.08 * (hours - 7.5) ** 2


def _exercise(hours: Floats) -> Floats:
    return -0.4 * np.log1p(hours)


def _pressure(mmhg: Floats) -> Floats:
    return 0.03 * (mmhg - 77)


def load_obesity() -> Study:
    """Real genotypes with a SIMULATED obesity outcome and simulated environments.

    The genotypes are ``load_1000g()``. Everything in ``data`` but the IDs is made up, so the SNPs
    that a fit finds have no known link to obesity.

    Returns
    -------
    Study
        ``data`` has ``id``, ``obese`` (0/1), ``sleep`` (hours a night), ``activity`` (hours a
        day), ``dbp`` (diastolic blood pressure, mmHg) and ``sex``. Four SNPs have an effect: one
        varies with each environment, and one is constant.
    """
    snps, n = load_1000g(), 378
    # The legacy generator's stream is frozen, so these data stay the same in every NumPy.
    rng = np.random.RandomState(2015)
    male = rng.rand(n) < 0.48
    data = pd.DataFrame(
        {
            "id": snps.samples.to_numpy(),
            "sleep": np.round(4 * np.clip(rng.normal(7.1, 1.15, n), 4, 10.5)) / 4,
            "activity": np.round(rng.gamma(1.8, 0.85, n), 1),
            "dbp": np.round(rng.normal(75 + 4 * male, 9.5)),
            "sex": np.where(male, "M", "F"),
        }
    )
    effects: dict[str, tuple[float, Curves]] = {
        "rs4822360": (0.4, {"sleep": _sleep_valley}),
        "rs6518745": (0.6, {"activity": _fades_with_activity}),
        "rs4443097": (0.3, {"dbp": _rises_with_pressure}),
        "rs7287866": (1.5, {}),
    }
    counts = pd.DataFrame(snps[:, list(effects)].to_numpy(), columns=list(effects))
    main = {"sleep": _short_sleep, "activity": _exercise, "dbp": _pressure}
    truth = Truth(data, counts, effects, main, -0.5 + 0.4 * male, families.Binomial().link)
    outcome = (rng.rand(n) < truth.mean.to_numpy()).astype(np.int64)
    table = data.assign(obese=outcome)[["id", "obese", "sleep", "activity", "dbp", "sex"]]
    return Study(table, snps, truth, _notice("1000g"))


def load_nhanes() -> Study:
    """A real obesity study without genotypes: 4,852 adults of NHANES 2017-2018.

    Survey weights are not included, so results describe the sample, not the population.

    Returns
    -------
    Study
        ``data`` has ``bmi``, ``obese``, the environments ``sleep_hours``, ``sedentary_hours``,
        ``dbp`` and ``age``, and eighteen binary or ordinal exposures, ``male`` to
        ``diet_quality``. ``snps`` holds those exposures, which stand where SNPs would.
    """
    data = pd.read_csv(_DATA / "nhanes" / "nhanes.csv")
    exposures = Genotypes(data.loc[:, "male":"diet_quality"], samples=data["seqn"])
    return Study(data, exposures, None, _notice("nhanes"))


def _notice(folder: str) -> str:
    return (_DATA / folder / "NOTICE").read_text(encoding="utf-8")
