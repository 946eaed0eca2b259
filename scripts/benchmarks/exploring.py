"""Time the explorer in Chromium, from the mouse's move to the redrawn bands."""

import shutil
import sys
import tempfile

import numpy as np
from browser import chromium, chromium_path, drawn, exploring, grab, open_page, saved

import ensemble
from benchmarks.common import CONFIGS, check_equal, table
from ensemble.study.reading import read_study

MOVES = 30
# The clock stops at the first frame after every chart has painted its new data.
_WATCH = """() => {
  const charts = Bokeh.index.roots.filter(view => view.model.type == "Figure"), painted = new Set()
  let isFresh = false
  addEventListener("mousemove", event => {
    window.began = event.timeStamp, window.took = null, isFresh = false, painted.clear()
  }, true)
  Bokeh.documents[0].get_model_by_name("bands").properties.data.change.connect(() => isFresh = true)
  charts.forEach(chart => chart.repainted.connect(() => {
    if (isFresh && painted.add(chart).size == charts.length)
      requestAnimationFrame(() => window.took ??= performance.now() - window.began)
  }))
}"""


def explorer() -> None:
    if not chromium_path():
        sys.exit("This part needs Chromium.")
    rows = []
    with chromium() as browser, tempfile.TemporaryDirectory() as folder:
        for name in ("age_triage.yaml", "interventions.yaml"):
            path, outputs = shutil.copy(CONFIGS / name, folder), read_study(CONFIGS / name).outputs
            with exploring(path, "--draws", 4096) as (url, _):
                open_page(page := browser.new_page(), url)
                page.evaluate(_WATCH)
                x, y = grab(page, "R0")
                times = []
                for move in range(1, MOVES + 1):  # Each is to a value that has not been run.
                    page.mouse.move(x + 2 * move, y)
                    page.wait_for_timeout(600)
                    times.append(page.wait_for_function("window.took").json_value())
                page.mouse.up()
                bands = ensemble.run(saved(page), progress=False)["bands"].dataset
                expected = np.array([bands[o].sel(quantile=0.5).values[0] for o in outputs])
                check_equal(np.array([drawn(page, o) for o in outputs]), expected)
                page.close()
            rows.append([name, *(f"{t:.0f}" for t in np.quantile(times, [0.5, 0.9, 1]))])
    table("Move to redrawn bands, 4,096 draws | Median, ms | 90%, ms | Slowest, ms", rows)
