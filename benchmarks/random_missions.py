"""Solve random missions, and judge each converged answer by equations apart from lowthrust's.

The generator and the judge are those of the tests. Exits with 1 if an answer is false or a solve
crashes. NUMBERS picks single cases, whose mission files are then printed.
"""

import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path

import click

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from mission_generator import draw_case
from mission_judge import OUTCOMES, run_case


@click.command(help=__doc__)
@click.argument("numbers", nargs=-1, type=int)
@click.option("--cases", default=200, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--time-limit", default=10.0, show_default=True, help="Seconds for each solve.")
def main(numbers: tuple[int, ...], cases: int, seed: int, time_limit: float) -> None:
    counts, times = Counter[str](), []
    for number in numbers or range(cases):
        case = draw_case(seed, number)
        with tempfile.TemporaryDirectory() as folder:
            outcome, reason, seconds = run_case(case, Path(folder), time_limit)
            if numbers:
                click.echo(Path(folder, "mission.toml").read_text())
        counts[outcome] += 1
        times.append(seconds)
        method = case.method[0] if case.method else "default"
        reason = reason.replace(folder, "")
        click.echo(f"{number:4} {case.family:15} {method:9} {seconds:5.1f} s  {outcome}  {reason}")
    click.echo(", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES))
    click.echo(f"CPU seconds: median {statistics.median(times):.1f}, in all {sum(times):.0f}")
    sys.exit(1 if counts["false"] or counts["crashed"] else 0)


if __name__ == "__main__":
    main()
