"""Backtests a study on each FluSight season, and compares it with the hub's own forecasts.

The folder has vintages.csv.gz, observed.csv and rivals.csv.gz. Other flags go to `backtest`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
KEY = ["reference_date", "location", "horizon"]
# Counted back from a round, this falls in the year in which its season began.
SEASON_DAYS = 240


def compared(folder: Path, rivals: pd.DataFrame) -> dict[str, float]:
    ours = pd.read_csv(folder / "scores.csv", dtype={"region": str})
    ours = ours.rename(columns={"round": "reference_date", "region": "location"})
    both = ours.drop(columns="baseline_wis").merge(rivals, on=KEY)
    return {
        "rounds": both.reference_date.nunique(),
        "missing": len(rivals) - len(both),
        "wis": both.wis.mean(),
        "to_ensemble": both.wis.mean() / both.ensemble_wis.mean(),
        "to_baseline": both.wis.mean() / both.baseline_wis.mean(),
        "coverage95": both.coverage95.mean(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--study", type=Path, default=ROOT / "configs/flusight.yaml")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/seasons"))
    given, flags = parser.parse_known_args()
    rivals = pd.read_csv(given.folder / "rivals.csv.gz", dtype={"location": str})
    years = (pd.to_datetime(rivals.reference_date) - pd.Timedelta(days=SEASON_DAYS)).dt.year
    rows = {}
    for year, own in rivals.groupby(years):
        folder = given.output / str(year)
        command = [sys.executable, "-m", "ensemble", "backtest", given.study, "-o", folder]
        command += ["--data", given.folder / "vintages.csv.gz"]
        command += ["--observed", given.folder / "observed.csv"]
        command += ["--from", own.reference_date.min(), "--until", own.reference_date.max()]
        if status := subprocess.call([*command, *flags]):
            return status
        rows[year] = compared(folder, own)
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
    return 0


if __name__ == "__main__":
    sys.exit(main())
