import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr import quantify
from comparisons import ruijter
from comparisons.ruijter import CAPACITY, simulate_curves

COPIES = np.repeat([1_000_000, 100_000, 10_000], 3)


def mean_curve(f0, *, p0=0.9, cycles=45, law=None):
    law = law or (lambda signal: p0 * (1 - signal / 2))
    values = [f0]
    for _ in range(cycles):
        values.append(values[-1] * (1 + law(values[-1])))
    return pd.Series(values).iloc[1:].rename_axis("cycle")


@pytest.fixture
def curves():
    return simulate_curves(COPIES, np.random.default_rng(1), noise=0.001)


@pytest.mark.parametrize("p0", [0.3, 0.45, 0.7, 0.9, 1.0])
def test_curves_without_noise_give_their_start_and_efficiency(p0):
    starts = {"A1": 1e-4, "A2": 3e-6}
    table = pd.DataFrame(
        {well: 5 + mean_curve(f0, p0=p0, cycles=60) for well, f0 in starts.items()}
    )
    wells = quantify(table).wells
    np.testing.assert_allclose(wells["efficiency"], 1 + p0, atol=1e-3)
    np.testing.assert_allclose(wells["f0"], list(starts.values()), rtol=0.01)
    np.testing.assert_allclose(wells["cq"], np.log(0.1 / wells["f0"]) / np.log(1 + p0), atol=0.02)
    np.testing.assert_allclose(wells["baseline"], 5, atol=1e-3)


@pytest.mark.parametrize(
    ("law", "params"),
    [
        ("M1", {"K": 1e10}),
        ("M2", {"K": 1e10, "C": 0.1, "S": 1e9}),
        ("M3", {"K": 1e10, "S": 1e9, "alpha": 0.3}),
    ],
)
def test_the_papers_laws_recover_their_own_paths(law, params):
    starts = np.geomspace(1e4, 1e7, 12).round()
    paths = [cb.models.PCR(law).simulate(params, n=40, initial=n, seed=int(n)) for n in starts]
    noise = np.random.default_rng(2).normal(0, 1e6, (40, 12))
    table = np.column_stack(paths)[1:] + noise
    result = quantify(table, law=law, fluorescence_per_copy=1.0, efficiency_error=0, prob=0.9999)
    wells = result.wells
    assert ((wells["copies_lower"] < starts) & (starts < wells["copies_upper"])).all()
    assert (wells["copies_upper"] / wells["copies_lower"] < 1.5).all()
    assert quantify(table).targets["efficiency"][0] == pytest.approx(
        wells["efficiency"][0], abs=0.01
    )


def test_a_law_that_fits_worse_is_named_and_its_intervals_widen(curves):
    result = quantify(curves, law="M1", efficiency_error=0)
    target = result.targets.iloc[0]
    assert "plateau fits better" in target["note"]
    # M1 has no free efficiency, so all of this width comes from the rival.
    assert target["efficiency"] == pytest.approx(2, abs=1e-4)
    assert target["efficiency_lower"] < 1.95


@pytest.mark.parametrize("alone", [True, False])
def test_an_offset_and_a_drift_move_nothing(curves, alone):
    curve = 3000 * curves["A4"]
    drift = 0.8 * curves.index.to_numpy()
    table = pd.DataFrame({"a": curve, "b": curve + 500 + drift, "c": curve - 50 - drift})
    wells = quantify(table, {"well": list("abc"), "target": list("abc" if alone else "ttt")}).wells
    np.testing.assert_allclose(wells["efficiency"], wells["efficiency"][0], atol=1e-4)
    np.testing.assert_allclose(wells["f0"], wells["f0"][0], rtol=1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_results_follow_the_units(curves, factor):
    columns = ["f0", "f0_lower", "f0_upper"]
    plain, scaled = quantify(curves).wells, quantify(curves * factor).wells
    np.testing.assert_allclose(scaled[columns], plain[columns] * factor, rtol=1e-4)
    np.testing.assert_allclose(scaled["cq"], plain["cq"], atol=1e-4)


def test_each_odd_well_has_a_reason_and_the_good_wells_still_fit(curves):
    rng, cycle = np.random.default_rng(3), curves.index.to_numpy()
    odd = {
        "early": mean_curve(0.05),
        "flat": 0 * cycle,
        "drifting": 0.002 * cycle + 2e-5 * cycle**2,
        "settling": 0.05 * (1 - np.exp(-cycle / 3)),
        "bleaching": 0.2 * np.exp(-cycle / 8),
        "falling": -mean_curve(1e-6),
        "late": mean_curve(2e-15),
        "step": 2.0 * (cycle > 25),
        "empty": np.nan * cycle,
    }
    table = curves.assign(
        **{name: 0.5 + each + rng.normal(0, 0.001, 45) for name, each in odd.items()}
    )
    wells = quantify(table.assign(zero=0.0)).wells.set_index("well")
    bad = wells.drop(index=curves.columns)
    assert bad["f0"].isna().all()
    assert (bad["note"] != "").all()
    assert list(bad["status"][["early", "empty"]]) == ["early", "no_data"]
    assert set(bad["status"][["flat", "drifting", "bleaching", "falling", "zero"]]) == {
        "no_amplification"
    }
    np.testing.assert_allclose(wells["f0"][curves.columns], quantify(curves).wells["f0"], rtol=0.02)
    assert not (
        quantify(table[list(odd)], {"well": list(odd), "target": list(odd)}).wells["status"] == "ok"
    ).any()


@pytest.mark.parametrize("cycle", [3, 8, 14, 16, 18, 20, 30])
@pytest.mark.parametrize("depth", [0.3, -0.3, 3.0])
def test_a_single_dip_or_spike_is_left_out(curves, cycle, depth):
    clean = quantify(curves, efficiency_error=0).wells.set_index("well")
    curves.loc[cycle, "A4"] -= depth
    wells = quantify(curves).wells.set_index("well")
    assert f"cycle {cycle}." in wells["note"]["A4"]
    assert ((clean["f0_lower"] < wells["f0"]) & (wells["f0"] < clean["f0_upper"])).all()


def test_a_missing_cycle_is_never_bridged(curves):
    whole = quantify(curves, efficiency_error=0)
    result = quantify(curves.drop(index=18))
    assert result.fits["all"].nobs < whole.fits["all"].nobs
    assert (whole.wells["f0_lower"] < result.wells["f0"]).all()
    assert (result.wells["f0"] < whole.wells["f0_upper"]).all()


def test_a_well_that_has_not_slowed_borrows_its_targets_curve():
    table = pd.DataFrame({"A1": mean_curve(1e-5, cycles=30), "A2": mean_curve(1e-9, cycles=30)})
    assert quantify(table).ratio("A1", "A2")["ratio"] == pytest.approx(1e4, rel=0.01)


def test_an_early_curve_is_quantified_once_its_baseline_is_known():
    table = pd.DataFrame({"A1": mean_curve(0.05), "A2": mean_curve(1e-5)}) + 2
    assert list(quantify(table).wells["status"]) == ["early", "ok"]
    np.testing.assert_allclose(quantify(table, baseline=2).wells["f0"], [0.05, 1e-5], rtol=0.01)


def test_ranges_set_by_hand_are_used(curves):
    table = {"well": ["A1"], "window_first": [10], "window_last": [15]}
    wells = quantify(
        curves, table, baseline=(2, 8), window=(14, 19), efficiency_error=0
    ).wells.set_index("well")
    assert list(wells.loc["A1", "baseline_first":"window_last"]) == [2, 8, 10, 15]
    assert list(wells.loc["A4", "baseline_first":"window_last"]) == [2, 8, 14, 19]
    assert wells.loc["A4", "f0_lower"] < 1e-5 < wells.loc["A4", "f0_upper"]
    assert set(quantify(curves, window=(35, 45)).wells["status"]) == {"outside_window"}


def test_a_window_of_exponential_growth_alone_is_enough():
    table = pd.DataFrame({"A1": mean_curve(1e-6), "A2": mean_curve(1.5e-6)})
    wells = quantify(table, window=(14, 18)).wells
    np.testing.assert_allclose(wells["f0"], [1e-6, 1.5e-6], rtol=0.02)


def test_a_targets_result_does_not_depend_on_the_other_targets(curves):
    other = simulate_curves(COPIES, np.random.default_rng(4), law="M1").add_prefix("x")
    table = pd.concat([curves, other], axis=1).sample(frac=1, axis=1, random_state=0)
    labels = {"well": table.columns, "target": [name[0] for name in table.columns]}
    together = quantify(table, labels).wells.set_index("well").loc[curves.columns]
    columns = ["f0", "f0_lower", "efficiency"]
    np.testing.assert_allclose(together[columns], quantify(curves).wells[columns], rtol=1e-4)


def test_a_targets_fit_is_an_ordinary_fit(curves):
    result = quantify(curves)
    fit, wells = result.fits["all"], result.wells
    assert isinstance(fit, cb.Fit)
    assert fit.converged
    assert 1 + fit.params["p0"] == pytest.approx(wells["efficiency"][0], abs=1e-4)
    assert fit.nobs == (wells["window_last"] - wells["window_first"]).sum()


def test_the_optical_share_says_how_much_of_a_wells_scale_is_divided_out():
    table = pd.DataFrame({"A1": 1.21 * mean_curve(1e-6), "A2": mean_curve(1e-6)})
    ratios = [quantify(table, optical_share=share).ratio("A1", "A2") for share in (0, 0.5, 1)]
    np.testing.assert_allclose([each["ratio"] for each in ratios], [1.21, 1.1, 1], rtol=2e-3)
    assert ratios[1]["lower"] < 1 < 1.21 < ratios[1]["upper"]


def test_a_wide_spread_in_scale_is_put_down_to_the_reagents():
    starved = mean_curve(1e-6, law=lambda signal: 0.9 * (1 - 2 * signal))
    result = quantify(pd.DataFrame({"A1": starved, "A2": mean_curve(1e-6)}))
    assert result.ratio("A1", "A2")["ratio"] == pytest.approx(1, abs=0.03)
    assert "differ widely" in result.targets["note"][0]


def test_a_calibrator_sets_the_copies_and_nothing_else(curves):
    labels = {"well": curves.columns, "sample": np.repeat(["high", "middle", "low"], 3)}
    plain = quantify(curves, labels)
    result = quantify(curves, labels, calibrator={"middle": 1e5}, efficiency_error=0, prob=0.999)
    np.testing.assert_array_equal(
        result.wells[["f0", "efficiency"]], plain.wells[["f0", "efficiency"]]
    )
    assert (result.wells["copies_lower"] < COPIES).all()
    assert (result.wells["copies_upper"] > COPIES).all()
    samples = result.samples.set_index("sample")
    assert list(samples.loc["middle", "copies":]) == pytest.approx([1e5] * 3)
    assert samples["copies"]["high"] == pytest.approx(1e5 * result.ratio("high", "middle")["ratio"])


def test_a_ratio_is_normalized_to_reference_targets():
    starts = {"A1": 8e-6, "A2": 1e-6, "B1": 2e-5, "B2": 1e-5}
    table = pd.DataFrame(
        {well: mean_curve(f0, p0=0.9 if "A" in well else 0.75) for well, f0 in starts.items()}
    )
    labels = {
        "well": list(starts),
        "target": ["gene"] * 2 + ["actin"] * 2,
        "sample": ["x", "y"] * 2,
    }
    result = quantify(table, labels)
    assert result.ratio("x", "y", target="gene")["ratio"] == pytest.approx(8, rel=0.01)
    assert result.ratio("x", "y", normalize_to="actin")["ratio"] == pytest.approx(4, rel=0.01)
    assert list(result.ratios("y")["ratio"]) == pytest.approx([8, 2], rel=0.01)
    with pytest.raises(OptionError, match="Name the target"):
        result.ratio("x", "y")


def test_a_ratio_with_a_blank_is_explained(curves):
    result = quantify(curves.assign(water=0.5))
    with pytest.raises(DataError, match="not both quantified"):
        result.ratio("A1", "water")
    with pytest.raises(OptionError, match="Did you mean 'water'"):
        result.ratio("A1", "watr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "m4"}, "Unknown replication law"),
        ({"window": (20, 99)}, "between 1 and 45"),
        ({"window": 5}, "first and a last"),
        ({"baseline": "3-10"}, "first and a last"),
        ({"baseline": {"A1": 3}}, "first and a last"),
        ({"baseline": [(1, 2), 3]}, "first and a last"),
        ({"baseline": (20, 30), "window": (10, 15)}, "must end before"),
        ({"calibrator": "A1"}, "with their amounts"),
        ({"calibrator": {"A1": 0}}, "above 0"),
        ({"calibrator": {"Z9": 10}}, "No sample or well"),
        ({"optical_share": 2}, "between 0 and 1"),
        ({"efficiency_error": 5}, "between 0 and 1"),
        ({"efficiency_error": np.nan}, "between 0 and 1"),
        ({"standards": ["A1", "A2"]}, "with their amounts"),
        ({"standards": {"A1": 1e6}}, "two different amounts"),
        ({"standards": {"A1": 10, "A2": 10}}, "two different amounts"),
        ({"standards": {"A1": 10, "A2": 0}}, "amount of 'A2' must be a number above 0"),
        ({"standards": {"A1": 10, "Z9": 1}}, "No sample or well"),
        ({"prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_options_are_explained(curves, options, message):
    with pytest.raises(OptionError, match=message):
        quantify(curves, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copies", "options"),
    [([100_000] * 3 + [1000] * 3, {}), ([30] * 3 + [10] * 3, {}), ([10_000] * 6, {"gain": 0.1})],
    ids=["efficiency", "branching", "gain"],
)
def test_intervals_for_the_ratio_of_two_wells_cover(copies, options):
    plates = 400
    coverage = ruijter.coverage(ruijter.simulated_ratios(copies, plates, seed=5, **options))
    assert abs(coverage - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / plates)


@pytest.mark.parametrize("law", ["M2", "M3"])
def test_intervals_cover_when_noise_hides_a_threshold(law):
    plates = 200
    ratios = ruijter.simulated_ratios(ruijter.SERIES, plates, seed=5, law=law)
    assert abs(ruijter.coverage(ratios) - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / plates)


def test_naming_the_law_narrows_an_interval_that_the_curves_leave_in_doubt():
    table = simulate_curves(ruijter.SERIES, np.random.default_rng(7), law="M1")
    free, named = (
        quantify(table, law=law, efficiency_error=0).ratio("A1", "A12")
        for law in ("auto", "plateau")
    )
    assert named["ratio"] == free["ratio"]
    # A hidden threshold can only lower the efficiency, and with it the ratio.
    assert free["lower"] < named["lower"] < 1000 < free["upper"] <= named["upper"]


@pytest.mark.parametrize(
    ("copies", "exact"), [(ruijter.SERIES, True), ([5000] * 6, False)], ids=["series", "alike"]
)
def test_intervals_for_a_starting_quantity_cover(copies, exact):
    plates, size, truth = 300, len(copies), copies[0] / CAPACITY
    table = simulate_curves(np.tile(copies, plates), np.random.default_rng(6))
    labels = {"well": table.columns, "target": np.arange(plates).repeat(size)}
    wells = quantify(table, labels, efficiency_error=0).wells.iloc[::size]
    excess = ((wells["f0_lower"] < truth) & (wells["f0_upper"] > truth)).mean() - 0.95
    # Like wells all read the curve at the same few signals. The bound on the shape then restrains
    # the estimate, so that intervals can miss on one side only.
    assert (abs(excess) if exact else -excess) < 3.3 * np.sqrt(0.95 * 0.05 / plates)
