import json
import pickle
import subprocess
import sys

import pandas as pd
import pytest

import ocp

OTHER_CODE = """
import json, sys, casadi as ca, numpy as np, pandas as pd
if sys.argv[1:]:
    import ocp
    model = ocp.Model()
    model.compartments(x=pd.Series({"a": 1, "b": 2}))
x, y = ca.vertcat(ca.SX.sym("x[a]"), ca.SX.sym("x[b]")), ca.SX.sym("y")
twice, labelled, sparse = pd.Series([1.0, 2], ["a", "a"]), pd.Series([1.0, 2], ["b", "a"]), ca.SX(2, 2)
found = {}
for text in ("x * twice", "x - labelled", "labelled * x", "labelled + y", "pow(y, 2, 5)", "bool(y)", "max(y, 0)",
             "y ^ 2", "2 ^ y", "np.asarray(x)", "(sparse + 0).nnz()", "sparse / y", "x.__imul__(labelled)", "x * True",
             "hasattr(x, '__pandas_priority__')"):
    try:
        found[text] = repr(eval(text))
    except Exception as error:
        found[text] = [type(error).__name__, str(error), getattr(error, "__notes__", None)]
print(json.dumps(found))
"""


def test_other_casadi_code_does_what_it_does_without_ocp():
    without, with_ocp = (
        json.loads(subprocess.run([sys.executable, "-c", OTHER_CODE, *more], capture_output=True, check=True).stdout)
        for more in ([], ["ocp"])
    )
    assert with_ocp == without


def test_a_models_own_symbols_are_guarded_in_place_and_after_pickling():
    model = ocp.Model()
    model.compartments(I=pd.Series({"young": 1000, "old": 10}))
    for own in (model, pickle.loads(pickle.dumps(model))):
        rate = 2 * own["I"]
        with pytest.raises(ocp.ModelError, match="would lose its labels"):
            rate *= pd.Series({"old": 0.1, "young": 0.001})
        with pytest.raises(ocp.ModelError, match="if_else"):
            bool(own.t > 3)
