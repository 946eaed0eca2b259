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
_WATCH = """outputs => {
  const sources = outputs.map(name => Bokeh.documents[0].get_model_by_name(`bands of ${name}`))
  const charts = Bokeh.index.roots.filter(view => view.model.type == "Figure")
  const fresh = new Set(), painted = new Set()
  addEventListener("mousemove", event => {
    window.began = event.timeStamp, window.took = null, fresh.clear(), painted.clear()
  }, true)
  sources.forEach(source => source.properties.data.change.connect(() => fresh.add(source)))
  charts.forEach(chart => chart.repainted.connect(() => {
    if (chart.model.renderers.some(renderer => fresh.has(renderer.data_source))) painted.add(chart)
    if (painted.size == charts.length)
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
                page.evaluate(_WATCH, outputs)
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
