"""Run simulations in parallel, and resume them where they stopped."""

import argparse
import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import gacm_sm

HERE = Path(__file__).parent


def arguments(description: str, parts: Sequence[str], **counts: str) -> argparse.Namespace:
    """The options that every benchmark takes, and further ``counts`` with their help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--datasets", type=int, help="data sets for each row")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    for name, text in counts.items():
        parser.add_argument(f"--{name}", type=int, help=text)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {', '.join(unknown)}")
    options.parts = options.parts or list(parts)
    return options


def replicate(
    function: Callable[..., dict[str, float]], args: tuple, datasets: int, jobs: int
) -> pd.DataFrame:
    """A row of ``function(*args, seed)`` for each seed.

    Rows are kept in runs/ under a digest of the code, so a change to it starts afresh.
    """
    name = "-".join([function.__name__, *map(str, args)]).replace(" ", "_").replace("/", "_")
    log = HERE / "runs" / _digest(Path(function.__code__.co_filename)) / f"{name}.jsonl"
    log.parent.mkdir(parents=True, exist_ok=True)
    lines = log.read_text().splitlines() if log.exists() else []
    rows = {row["seed"]: row for row in (json.loads(s) for s in lines if s.endswith("}"))}
    todo = [seed for seed in range(datasets) if seed not in rows]
    results = Parallel(jobs, return_as="generator")(
        delayed(_quiet)(function, args, s) for s in todo
    )
    with log.open("a") as file:
        for row in tqdm(results, name, len(todo), leave=False, disable=None):
            rows[row["seed"]] = row
            print("\n" + json.dumps(row), end="", file=file, flush=True)
    return pd.DataFrame([rows[seed] for seed in range(datasets)]).set_index("seed")


def with_error(values: pd.Series, digits: int = 3) -> str:
    """A mean, and its Monte Carlo error in brackets."""
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def show(title: str, rows: list[dict[str, object]]) -> None:
    """Print a Markdown table."""
    table = pd.DataFrame(rows).fillna("")
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(
        f"\n{title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def _quiet(function: Callable[..., dict[str, float]], args: tuple, seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        # Separation is routine in these designs.
        warnings.simplefilter("ignore")
        return {"seed": seed} | {key: float(value) for key, value in function(*args, seed).items()}


def _digest(script: Path) -> str:
    shared = [*sorted(HERE.glob("*designs.py")), HERE / "measures.py"]
    sources = [*sorted(Path(gacm_sm.__file__).parent.rglob("*.py")), *shared, script]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
