"""`torchdec compare`: plot finished runs together."""

import argparse
import os
from pathlib import Path

from torchdec.cli import report
from torchdec.errors import InputError
from torchdec.experiments import compare
from torchdec.experiments.plots import save_png
from torchdec.experiments.report import as_text


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchdec compare", description="Plot finished runs together.")
    parser.add_argument("runs", nargs="+", metavar="RUN", help="the folder of a run or of a sweep")
    parser.add_argument(
        "-o", "--output", type=Path, default="compare.png", metavar="FILE.png",
        help="the figure to write; by default, compare.png",
    )  # fmt: skip
    args = parser.parse_intermixed_args(arguments)
    if args.output.suffix.lower() != ".png":
        raise InputError("The figure is a PNG. Give --output a name that ends in .png.")
    if not args.output.parent.is_dir():
        raise InputError(f"There is no folder {args.output.parent}. Choose another --output.")
    if args.output.is_dir() or not os.access(args.output.parent, os.W_OK):
        raise InputError(f"Cannot write {args.output}. Choose another --output.")

    report.show_log()
    plot, table = compare(args.runs)
    save_png(plot.draw(), args.output)
    report.out.print(f"{as_text(table)}\n\nWrote {args.output}")
