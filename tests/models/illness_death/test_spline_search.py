"""The options of the search for splines."""

import pytest
from helpers import model


def test_common_is_true_or_false(data):
    with pytest.raises(ValueError, match="common must be True or False"):
        model(data).search_splines(common="no")
