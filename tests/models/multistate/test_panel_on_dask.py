"""Visits in a Dask frame are refused, however the response is written."""

import pandas as pd
import pytest

import semicompreg as sc

dd = pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize("left", ["Panel(t, s)", "sc.Panel(t, s)", "(Panel(t, s))"])
def test_visits_in_a_dask_frame_are_refused(left):
    visits = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0.0, 1, 0, 1], "s": ["a", "b", "a", "a"]})
    frame = dd.from_pandas(visits, 2)
    with pytest.raises(TypeError, match="Panel does not go with a Dask frame"):
        sc.MultiState.from_formula(f"{left} ~ 1", frame, id="id", transitions=[("a", "b")])
