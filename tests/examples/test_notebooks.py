import re
import sys
from pathlib import Path

import pytest
from interpreter import RARE_COLLECTIONS, environment

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
jupyter_client = pytest.importorskip("jupyter_client")

FOLDER = Path(__file__).parents[2] / "examples" / "notebooks"
# What each notebook's text claims, checked on its variables after it has run.
CLAIMS = {
    "nonlinear_control": """
assert abs(edmd.lamda_array).max() > 1 >= abs(swapped.lamda_array).max()
assert errors["EDMDc"] > errors["linear"] > 0.3 and errors["relifted"] < 0.05
assert missed < 0.05
""",
    "swap_edmd": """
assert errors["StableLSI"] < 0.3 and errors["EDMD"] > 10
assert stable.regressor.system_.verify()
""",
    "noise_and_horizon": """
assert rates[1] < 3 * true_rate
assert abs(rates["full"] - true_rate) < 0.1 * abs(true_rate)
assert errors["full"] < errors[1] / 10 and errors["auto"] < errors[1] / 2
""",
    "identify_and_control": """
assert costs["ideal LQR"] <= costs["learned LQR"] < 1.01 * costs["ideal LQR"]
assert costs["learned LQR"] < costs["no control"] / 5
""",
    "mauna_loa": """
assert error < 1 and covered > 0.75
assert abs(modes.period.iloc[:2] - [365.25, 182.6]).max() < 2
""",
    "plant_log": """
assert abs(gain - 0.4) < 0.005 and abs(loop_gain - 0.4) < 0.02
assert in_loop.report_.feedback
assert settling["regulator"] < settling["constant power"] / 2
""",
    "parametric_transport": """
assert error < 0.03 and abs(drift) < 1e-10 and at.system_.verify()
""",
}
# Each notebook shows only the warnings that its text explains.
WARNINGS = {
    "mauna_loa": ["Filled 59 missing"],
    "plant_log": ["Filled", "Some cells are no readings"],
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def test_every_notebook_is_checked_and_shows_its_results_in_little_space():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)
    for name in CLAIMS:
        nbformat.validate(read(name))
        text = (FOLDER / f"{name}.ipynb").read_text()
        assert text.count('"image/png"') >= 2 and len(text) < 150_000, name
        assert "site-packages" not in text and "ipykernel_" not in text, name


def test_notebooks_run_draw_and_bear_out_their_text(tmp_path):
    pytest.importorskip("control")
    pytest.importorskip("pandas")
    # Importing the hosts takes longer than the notebooks do, so they share a kernel,
    # whose names are cleared after each.
    code = nbformat.v4.new_code_cell
    notebook = nbformat.v4.new_notebook()
    notebook.cells.append(code(f"import sys\nassert sys.prefix == {sys.prefix!r}"))
    notebook.cells.append(code(f"{RARE_COLLECTIONS}import pykoopman; gc.freeze()"))
    parts = {name: read(name).cells for name in CLAIMS}
    for name, cells in parts.items():
        notebook.cells += [code("%reset -f"), *cells, code(CLAIMS[name])]

    # Without kernel folders to search, the kernel is the running interpreter.
    specs = jupyter_client.kernelspec.KernelSpecManager(kernel_dirs=[])
    manager = jupyter_client.AsyncKernelManager(kernel_spec_manager=specs)
    variables = environment() | {
        "IPYTHONDIR": str(tmp_path),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    client = nbclient.NotebookClient(notebook, km=manager, timeout=600)
    client.execute(cwd=str(tmp_path), env=variables, cleanup_kc=True)

    for name, cells in parts.items():
        outputs = [output for cell in cells for output in cell.get("outputs", [])]
        assert sum("image/png" in out.get("data", {}) for out in outputs) >= 2, name
        shown = re.findall(
            r"Warning: (.*)", "".join(o.get("text", "") for o in outputs)
        )
        shown = [text for text in shown if "pkg_resources" not in text]
        for text, start in zip(shown, WARNINGS.get(name, []), strict=True):
            assert text.startswith(start), name
