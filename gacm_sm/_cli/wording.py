"""The library's messages name Python's options. Here they name flags instead."""

import errno
import re

_FLAGS = (
    "keep|remove|extract|exclude|region|id|na_values|sep|decimal|encoding|header|sheet|groups|"
    "kinship|selected|force|split|max_selected|offset|exposure|draws|variance|criterion"
)
_PHRASES = {
    "plink=True": "--plink-codes yes",
    "plink=False": "--plink-codes no",
    "sample_file=": "--sample",
    "adjust=True": "--adjust",
    "prior['expected_snps']": "--expected-snps",
    "; names go in a list": "",
    "see curve(None, env)": "see report.html",
    "see diagnostics()": "see influential.tsv of gacm fit",
    "see convergence": "see report.html",
    "; see selection.path": "",
    "Use fit(), or": "Leave --bayes out, or",
    "Leave variance at 'auto'": "Leave --variance out",
    "dosages=False": "--hard-calls",
    "the maf filter": "--maf",
    "neither a column of the data nor a variable where from_formula was called": (
        "not a column of --pheno or --covar"
    ),
    "Convert it with pd.to_numeric": "Correct those cells, list them in --na-values",
    "Pass kinship='auto', or add principal components": "Pass --kinship auto, or --pcs",
    " Take it out of case_control=, or see na_values=.": " See --na-values.",
    "set it to NaN": "list it in --na-values",
    "set codes for missing to NaN": "list codes for missing in --na-values",
    "Set codes for missing to NaN": "List codes for missing in --na-values",
    "; to use a SNP's fitted mean instead, supply it as a column of NaN": "",
}
# Not inside quotes, where a user's own name stands; the value may be quoted, or a list of one.
_OPTION = re.compile(rf"(?<![\w'\"/-])({_FLAGS})=(?:\[?'([^']+)'\]?|\[?(-?\d+(?:\.\d+)?)\]?)?")


def for_the_shell(message: str) -> str:
    """A doubt stays one."""
    text = message
    for python, shell in _PHRASES.items():
        text = text.replace(python, shell)

    def flag(found: re.Match[str]) -> str:
        value = found[2] or found[3] or ""
        value = f"'{value}'" if value in (".", ",") else value
        return f"--{found[1].replace('_', '-')} {value}".strip()

    return type(message)(_OPTION.sub(flag, text))


def explained(error: Exception) -> str:
    """The system's errors come without a remedy, and with a number in front."""
    if isinstance(error, OSError) and error.strerror:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Free some space, or use another disk." if full else "Check the path and its rights."
        )
        return f"{error.strerror}{f': {error.filename}' if error.filename else ''}. {remedy}"
    if isinstance(error, MemoryError) and not str(error).endswith("."):
        return "Out of memory. Use fewer people or SNPs, or a larger machine."
    return for_the_shell(str(error))
