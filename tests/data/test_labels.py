"""Columns that label groups and levels."""

import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.errors import DataError

MEAN = cb.Model.from_formula("y ~ a", {"a": 0})
LAGGED = cb.Model.from_formula("y ~ a * y[-1]", {"a": 1})


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("north", "NORTH"),
        ("Orl\u00e9ans", "Orle\u0301ans"),
        ("site 1", "site 1 "),
        ("site 1", "site1"),
        ("a b", "a\u00a0b"),
        (1, "1"),
    ],
)
@pytest.mark.parametrize(
    ("model", "option"), [(MEAN, "by"), (MEAN, "group"), (LAGGED, "group")], ids=str
)
def test_two_spellings_of_a_label_are_named(usual, odd, model, option):
    data = pd.DataFrame({"site": [usual, usual, odd, *["south"] * 3], "y": [1, 2, 4, 3, 5, 6]})
    with pytest.raises(DataError, match="'site' has both") as error:
        cb.fit(model, data, **{option: {"a": "site"} if option == "by" else "site"})
    assert repr(odd) in str(error.value) or ascii(odd) in str(error.value)


def test_listed_levels_may_differ_in_case():
    gene = pd.Categorical(["AA", "Aa", "aa"] * 2, ["aa", "Aa", "AA"], ordered=True)
    fit = cb.fit(MEAN, pd.DataFrame({"gene": gene, "y": [1, 2, 3, 3, 4, 5]}), by={"a": "gene"})
    assert fit.params.to_dict() == pytest.approx({"a[aa]": 4, "a[Aa]": 3, "a[AA]": 2})
