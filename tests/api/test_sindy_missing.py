from interpreter import run_python

SCRIPT = """
import pydoc, sys

sys.modules["pysindy"] = None
import pykoopman_stable
from pykoopman_stable import *

assert "StableOptimizer" in dir(pykoopman_stable)
assert "SINDyObservables" in pydoc.render_doc(pykoopman_stable)
for build in (StableOptimizer, lambda: SINDyObservables(None)):
    try:
        build()
    except ImportError as error:
        print(error)
"""


def test_without_pysindy_only_its_own_names_fail():
    done = run_python(SCRIPT)
    assert done.stdout.count("pip install pysindy") == 2, done.stderr
