"""The notebook in the repository runs in a real kernel, and shows what a terminal would."""

import os
import re

import pytest
from support import ROOT

AFTERWARDS = {
    "bare": 'ensemble.run({"model": "sir", "days": 20})',
    "again": "sweep",
    "derived": "sweep.isel(draw=[0])",
    "plain": "import xarray\nassert type(sweep) is xarray.DataTree",
    # As in a run that takes long enough for its bar to be drawn.
    "bar": "ensemble.execution.progress._REFRESHES_A_SECOND = 1e9\nensemble.run(town, draws=64);",
    "quiet": '_ = ensemble.run({"model": "sir"}, progress=False)',
}


def text_of(cell):
    return "".join(x.get("text") or x.get("data", {}).get("text/plain", "") for x in cell.outputs)


@pytest.mark.slow
def test_the_tour_runs_in_a_real_kernel(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "notebooks/tour.ipynb", 4)
    nbformat.validate(notebook)
    tour = [cell for cell in notebook.cells if cell.cell_type == "code"]
    added = {name: nbformat.v4.new_code_cell(code) for name, code in AFTERWARDS.items()}
    notebook.cells += added.values()
    client = nbclient.NotebookClient(notebook, timeout=900, startup_timeout=300)
    client.execute(cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)})

    shown = "\n".join(map(text_of, tour))
    assert not list(tmp_path.iterdir())
    assert "Warning" not in shown
    assert "2,048 draws" in shown and "r_hat" in shown and "halved" in shown
    # Stan's case study of this outbreak has an R0 of 3.2, with an sd of 0.3.
    assert 2.9 < float(re.search(r"R0.*?(\d\.\d+)", shown[shown.index("r_hat") :])[1]) < 3.6
    assert 50 < int(re.search(r"Boys spared: (\d+)", shown)[1]) < 400
    assert sum("image/png" in x.get("data", {}) for cell in tour for x in cell.outputs) == 3

    assert text_of(added["bare"]).count("a single run") == 1
    assert "EnsembleWarning" in text_of(added["bare"])
    assert re.search("2,048 draws.*95% equal-tailed interval", text_of(added["again"]), re.DOTALL)
    assert all(len(str(added[name].outputs)) < 10_000 for name in ("bare", "again"))
    assert "Group: /metrics" in text_of(added["derived"])
    assert re.search("\u2588+ .*64/64", text_of(added["bar"]))
    assert not added["quiet"].outputs
