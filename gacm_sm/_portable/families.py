"""statsmodels' families and links by the names that files and the command line give them."""

import warnings
from collections.abc import Mapping
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gacm_sm._messages import check_choice

_FAMILIES = {
    "gaussian": families.Gaussian, "binomial": families.Binomial, "poisson": families.Poisson,
    "negative-binomial": families.NegativeBinomial, "gamma": families.Gamma,
    "inverse-gaussian": families.InverseGaussian, "tweedie": families.Tweedie,
}  # fmt: skip
_LINKS = {
    "identity": links.Identity, "log": links.Log, "logit": links.Logit, "probit": links.Probit,
    "cloglog": links.CLogLog, "loglog": links.LogLog, "cauchy": links.Cauchy, "logc": links.LogC,
    "sqrt": links.Sqrt, "inverse": links.InversePower, "inverse-squared": links.InverseSquared,
    "power": links.Power, "negative-binomial": links.NegativeBinomial,
}  # fmt: skip
_FAMILY_NUMBERS = {"negative-binomial": "alpha", "tweedie": "var_power"}
_LINK_NUMBERS = {"power": "power", "negative-binomial": "alpha"}


def describe_family(family: Any) -> dict[str, Any]:
    """Plain data for ``make_family``."""
    link = _describe(family.link, _LINKS, _LINK_NUMBERS)
    return _describe(family, _FAMILIES, _FAMILY_NUMBERS) | {"link": link}


def make_family(entry: Mapping[str, Any]) -> Any:
    """Without a ``link``, the family has its default."""
    link = _make(entry["link"], "link", _LINKS, _LINK_NUMBERS) if entry.get("link") else None
    with warnings.catch_warnings():
        # statsmodels warns of links with a boundary; the solver and predictions check the means.
        warnings.simplefilter("ignore")
        return _make(entry, "family", _FAMILIES, _FAMILY_NUMBERS, link=link)


def _describe(thing: Any, kinds: Mapping[str, type], numbers: dict[str, str]) -> dict[str, Any]:
    # statsmodels' older spellings, such as links.logit, are subclasses that add nothing.
    kind = type(thing)
    if kind.__module__.startswith("statsmodels.") and kind.__name__[0].islower():
        kind = kind.__bases__[0]
    name = next((name for name, known in kinds.items() if known is kind), None)
    if name is None:
        raise ValueError(
            f"A portable model cannot hold the family or link {kind.__name__}. Use one of "
            "statsmodels' own, or save() the results as a pickle."
        )
    number = {numbers[name]: float(getattr(thing, numbers[name]))} if name in numbers else {}
    return {"name": name} | number


def _make(
    entry: Mapping[str, Any],
    what: str,
    kinds: Mapping[str, type],
    numbers: dict[str, str],
    **options: Any,
) -> Any:
    name = entry["name"]
    check_choice(what, name, list(kinds))
    if name in numbers:
        options[numbers[name]] = float(entry[numbers[name]])
    return kinds[name](**options)
