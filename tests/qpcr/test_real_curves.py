import numpy as np
import pandas as pd
import pytest

from clsebayes.errors import DataError
from clsebayes.qpcr import quantify
from clsebayes.qpcr.quantities.departures import PRIOR
from clsebayes.qpcr.quantities.uncertainty import EFFICIENCY_ERROR
from comparisons import qpcr_standards, ruijter


@pytest.fixture
def folder(reference_data):
    return reference_data / "qpcr"


def test_the_indicators_reproduce_the_published_medians(folder):
    published = pd.read_csv(folder / "ruijter2013_medians.csv", index_col=0).loc["LinRegPCR"]
    table = pd.read_csv(folder / "ruijter2013_f0.csv").query("method == 'LinRegPCR'")
    targets = table.iloc[:, 3:].filter(regex="^(?!ALUsq)")
    scores = [ruijter.indicators(targets[name].values, table["copies"].values) for name in targets]
    ours = pd.DataFrame(scores).median()
    theirs = ["slope", "precision_ms_within", "linearity_ms", "correlation", "bias_ratio"]
    np.testing.assert_allclose(ours, published[theirs], rtol=1e-3)


def test_vermeulen2_follows_its_dilutions(folder):
    curves, design = ruijter.load(folder, "vermeulen2")
    wells = quantify(curves, design[["well", "target"]]).wells
    assert (wells["status"] == "ok").all()
    scores = pd.DataFrame(
        ruijter.indicators(each["f0"].values, design["relative_amount"][each.index].values)
        for _, each in wells.groupby("target")
    )
    assert len(scores) == 63
    assert scores["slope"].median() == pytest.approx(1, abs=0.03)
    assert scores["variance_within"].median() <= 0.0035


@pytest.mark.parametrize(
    ("name", "quantified", "instrument"),
    [("stepone_std.rdml", 21, 1.9391), ("quantstudio7_standard_curve.xlsx", 92, 1.975)],
)
def test_efficiency_is_near_the_instruments_standard_curve(folder, name, quantified, instrument):
    target = quantify(folder / "exports" / name).targets.iloc[0]
    assert (target["target"], target["quantified"]) == ("RNase P", quantified)
    # An error of 0.04 in the efficiency is one of 0.03 in the slope.
    assert target["efficiency"] == pytest.approx(instrument, abs=0.04)


def test_the_channels_of_a_lightcycler_file_are_kept_apart(folder):
    targets = quantify(folder / "exports/lc96_bACTXY.rdml").targets.set_index("target")
    assert list(targets["wells"][["bACT", "X", "Y", "IPC"]]) == [16] * 4
    assert targets["quantified"]["bACT"] == 16
    assert not targets["quantified"][["FAM", "Hex", "Texas Red", "Cy5"]].any()


def test_cfx_curves_are_quantified_and_cq_values_explained(folder):
    assert list(quantify(folder / "exports/cfx_amplification.csv").wells["status"]) == ["ok"] * 96
    with pytest.raises(DataError, match="Cq values only"):
        quantify(folder / "exports/cfx_cq_only.csv")


@pytest.mark.parametrize(
    ("name", "instrument", "unknowns"),
    [
        ("StepOne", 1.9391, ("pop2_RNase P", "pop1_RNase P")),
        ("QuantStudio", 1.975, ("10K", "5K")),
    ],
)
def test_standards_give_the_instruments_efficiency(folder, name, instrument, unknowns):
    path = folder / "exports" / ruijter.EXPORTS[name]
    plain, result = quantify(path), quantify(path, standards="file")
    assert "states amounts" in str(plain)
    assert result.targets["efficiency"][0] == pytest.approx(instrument, abs=0.03)
    wide, narrow = (
        np.ptp(run.targets.loc[0, ["efficiency_lower", "efficiency_upper"]])
        for run in (plain, result)
    )
    assert narrow < wide
    ratio = result.ratio(*unknowns)
    assert 1.5 < ratio["lower"] < 2 < ratio["upper"] < 2.7


@pytest.mark.slow
def test_known_ratios_are_held_with_each_instruments_own_data_left_out(folder):
    plates = ruijter.dilution_series(folder)
    excess = pd.Series({name: ruijter.efficiency_gaps(plates[name])["excess"] for name in plates})
    assert ruijter.efficiency_error(excess) == pytest.approx(EFFICIENCY_ERROR, abs=0.005)
    evidence = {name: qpcr_standards.evidence(plate) for name, plate in plates.items()}
    assert qpcr_standards.learnt_prior(evidence.values()) == pytest.approx(PRIOR, abs=0.001)
    alone, helped = [], []
    for name in ("vermeulen2", "reps", "batsch1"):
        plate, error = plates[name], ruijter.efficiency_error(excess.drop(name))
        plain = ruijter.known_ratios(quantify(plate, efficiency_error=error), plate.wells, "sample")
        alone.append(plain["held"].mean())
        prior = qpcr_standards.learnt_prior(evidence[other] for other in plates if other != name)
        helped.append(qpcr_standards.every_choice(plate, error, prior, 3))
    assert np.mean(alone) >= 0.9
    assert pd.DataFrame(helped)["ratios"].mean() >= 0.9
    assert pd.DataFrame(helped)["width"].median() <= 1.8
