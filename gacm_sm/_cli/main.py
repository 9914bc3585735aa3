"""The arguments of the ``gacm`` command. Heavy imports wait until a command runs."""

import argparse
from collections.abc import Sequence

from gacm_sm import __version__


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="gacm",
        description="Select SNPs, and estimate how their effects vary with environments.",
    )
    parser.add_argument("--version", action="version", version=f"gacm_sm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit real genotypes with a simulated outcome")
    parser.parse_args(argv)

    from gacm_sm._cli.demo import run

    run()
    return 0
