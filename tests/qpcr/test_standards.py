import numpy as np
import pandas as pd
import pytest

from clsebayes.errors import DataError
from clsebayes.qpcr import Plate, quantify, read_curves
from comparisons import qpcr_standards, ruijter
from comparisons.ruijter import simulate_curves

STANDARDS = {"s1": 1e6, "s2": 1e5, "s3": 1e4, "s4": 1e3}
AMOUNTS = STANDARDS | {"x": 4e5, "y": 2e5, "z": 100}


def plate(early=0.0):
    copies = np.repeat(list(AMOUNTS.values()), 3)
    curves = simulate_curves(copies, np.random.default_rng(1), noise=0.001, early=early)
    samples = np.repeat(list(AMOUNTS), 3)
    return curves, pd.DataFrame({"well": curves.columns, "target": "g", "sample": samples})


def reach(ratio):
    return np.log(ratio["upper"] / ratio["lower"]) / 2


def test_the_early_cycles_error_grows_with_the_cycles_between_two_samples():
    none, some = (quantify(*plate(), law="plateau", efficiency_error=each) for each in (0, 0.1))
    pd.testing.assert_frame_equal(none.wells[["f0", "cq"]], some.wells[["f0", "cq"]])
    for pair, fold in [(("x", "y"), 2), (("s1", "z"), 1e4)]:
        added = np.sqrt(reach(some.ratio(*pair)) ** 2 - reach(none.ratio(*pair)) ** 2)
        assert added == pytest.approx(1.96 * 0.1 / 1.9 * np.log(fold) / np.log(1.9), rel=0.05)
    assert "0.1, as was set" in " ".join(some.notes)


def test_the_efficiencies_are_averaged_by_their_precisions():
    curves, wells = plate(early=-0.15)
    plain, result = (
        quantify(curves, wells),
        quantify(curves, wells, standards=STANDARDS, prob=0.999),
    )
    target, used = result.targets.iloc[0], wells["sample"].isin(STANDARDS)
    slope = np.polyfit(np.log(wells["sample"][used].map(STANDARDS)), plain.wells["cq"][used], 1)[0]
    assert target["by_standards"] == pytest.approx(np.exp(-1 / slope), abs=0.002)
    assert target["by_curves"] == plain.targets["efficiency"][0]
    share = target["standards_weight"]
    average = target["by_standards"] ** share * target["by_curves"] ** (1 - share)
    assert target["efficiency"] == pytest.approx(average)
    assert target["efficiency_lower"] < 1.75 < target["efficiency_upper"] < target["by_curves"]
    assert "disagree" in target["note"]
    assert "check the amounts" not in target["note"]
    np.testing.assert_allclose(result.wells["cq"], plain.wells["cq"])
    np.testing.assert_allclose(
        result.wells["f0"], target["threshold"] / average ** plain.wells["cq"]
    )
    samples = result.samples.set_index("sample").loc[["x", "y", "z"]]
    truth = samples.index.map(AMOUNTS)
    assert ((samples["copies_lower"] < truth) & (truth < samples["copies_upper"])).all()


def test_curves_that_are_trusted_count_for_more_and_agreement_needs_no_caution():
    usual, trusted = (
        quantify(*plate(), standards=STANDARDS, efficiency_error=each).targets.iloc[0]
        for each in (None, 0)
    )
    assert trusted["standards_weight"] < 0.5 < 0.9 < usual["standards_weight"]
    assert usual["note"] == trusted["note"] == ""


def test_the_unit_of_the_amounts_changes_only_the_copies():
    tiny = {name: each * 1e-9 for name, each in STANDARDS.items()}
    first, second = (quantify(*plate(), standards=each).wells for each in (STANDARDS, tiny))
    np.testing.assert_allclose(first.filter(like="f0"), second.filter(like="f0"), rtol=1e-6)
    np.testing.assert_allclose(first.filter(like="copies"), 1e9 * second.filter(like="copies"))
    scaled = quantify(*plate(), standards=tiny, calibrator={"x": 4e5})
    np.testing.assert_allclose(scaled.wells["efficiency"], first["efficiency"])
    assert scaled.samples.set_index("sample")["copies"]["x"] == pytest.approx(4e5)


def test_two_single_wells_are_a_series():
    result = quantify(plate(early=-0.15)[0], standards={"a01": 1e6, "A10": 1e3})
    ratio = result.ratio("A13", "A19")
    assert ratio["lower"] < 4000 < ratio["upper"]
    assert "leaves out pipetting" in result.notes[0]


def test_a_plate_made_by_hand_need_not_state_amounts_or_runs():
    read = read_curves(plate()[0])
    made = Plate(
        read.cycles,
        read.readings,
        read.wells.loc[:, ["well", "target", "sample", "dye", "omitted"]],
    )
    pd.testing.assert_frame_equal(quantify(made).wells, quantify(read).wells)


def test_stated_amounts_are_used_only_on_request():
    curves, wells = plate(early=-0.15)
    stated = wells.assign(amount=wells["sample"].map(STANDARDS))
    unasked = quantify(curves, stated)
    pd.testing.assert_frame_equal(unasked.wells, quantify(curves, wells).wells)
    assert any("amounts for 12 standard wells" in note for note in unasked.summary().notes)
    asked = quantify(curves, stated, standards="file")
    pd.testing.assert_frame_equal(asked.wells, quantify(curves, wells, standards=STANDARDS).wells)
    assert not asked.notes
    with pytest.raises(DataError, match="states no amounts"):
        quantify(curves, wells, standards="file")


@pytest.mark.parametrize(
    ("amounts", "caution", "used"),
    [
        ([1, 10, 100, 1000], "Cq does not fall", False),
        ([1e9, 1e6, 1e3, 1], "were not used", False),
        ([125, 25, 5, 1], "check the amounts", True),
        ([1e6, 1e5, 3e4, 1e3], "stray from a line", True),
    ],
)
def test_wrong_amounts_are_reported(amounts, caution, used):
    result = quantify(*plate(), standards=dict(zip(STANDARDS, amounts, strict=True)))
    assert caution in result.targets["note"][0]
    assert ("copies" in result.wells) == used


def test_a_target_whose_standards_failed_keeps_the_curves_efficiency():
    curves, wells = plate()
    other = curves.add_prefix("x")
    other.iloc[:, 3:12] = 0.5
    both = curves.join(other), pd.concat([wells, wells.assign(well=other.columns, target="h")])
    result = quantify(*both, standards=STANDARDS)
    assert result.wells.groupby("target")["copies"].count().to_dict() == {"g": 21, "h": 0}
    assert result.targets["efficiency"][1] == quantify(*both).targets["efficiency"][1]
    assert "No standard curve for h" in " ".join(result.notes)
    assert "not used: xA4, xA5" in " ".join(result.notes)


@pytest.mark.parametrize("pipetting", [0, 0.05])
def test_intervals_cover_where_the_early_efficiency_is_not_the_curves(pipetting):
    plates = 150
    intervals = qpcr_standards.simulated(plates, 3, pipetting)
    for _, table in intervals.groupby(level=0):
        assert ruijter.coverage(table) > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / plates)
    widths = intervals["upper"] / intervals["lower"]
    assert widths["ratio"].median() < widths["ratio, no standards"].median()


def test_intervals_are_exact_for_departures_that_follow_the_prior():
    """The 50% intervals would show too much width, as well as too little."""
    plates, rng = 250, np.random.default_rng(4)
    amounts = {"s1": 1e7, "x": 3e6, "s2": 1e6, "s3": 1e5, "y": 1e4}
    deviations = 0.045 * np.sqrt(2 / rng.chisquare(2, (plates, 1)))
    tenfolds = -np.diff(np.log10(list(amounts.values())), prepend=7)
    walk = (np.sqrt(tenfolds / 2) * rng.normal(size=(plates, 5))).cumsum(axis=1)
    walk[:, 2:4] += np.sqrt(1 / 2) * rng.normal(size=(plates, 2)).cumsum(axis=1)
    means = list(amounts.values()) * np.exp(deviations * (walk + rng.normal(size=(plates, 5))))
    early = rng.normal(0, 0.03, plates).clip(max=0.1).repeat(15)
    copies = means.repeat(3) * np.exp(rng.normal(0, 0.02, 15 * plates))
    curves = simulate_curves(copies, rng, noise=0.0005, early=early, cycles=35)
    samples = np.tile(np.repeat(list(amounts), 3), plates)
    wells = {"well": curves.columns, "target": np.arange(plates).repeat(15), "sample": samples}
    standards = {name: amounts[name] for name in ("s1", "s2", "s3")}
    for prob in (0.5, 0.95):
        result = quantify(curves, wells, standards=standards, efficiency_error=0.03, prob=prob)
        ratios = result.ratios("y").query("sample == 'x'")
        copies = result.samples.query("sample == 'y'")
        for table, truth in ((ratios, 300), (copies, 1e4)):
            held = (table.iloc[:, -2] < truth) & (truth < table.iloc[:, -1])
            assert held.mean() == pytest.approx(prob, abs=3.3 * np.sqrt(prob * (1 - prob) / plates))


def test_standards_that_stray_widen_the_ratios_of_unknowns():
    straight, bent = (
        quantify(*plate(), standards=STANDARDS | {"s2": amount}) for amount in (1e5, 2e5)
    )
    assert reach(bent.ratio("x", "y")) > np.log(2) > 3 * reach(straight.ratio("x", "y"))
    # Two wells of one sample depart together.
    assert reach(bent.ratio("A13", "A14")) == pytest.approx(
        reach(straight.ratio("A13", "A14")), rel=0.05
    )
