import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clsebayes as cb
from clsebayes.reporting import netcdf, output


def test_the_first_format_still_opens_with_its_numbers(saved):
    y = np.append(2, saved._series["observed"])
    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    np.testing.assert_allclose(saved.intervals["estimate"].sel(method="qle"), [intercept, slope])
    assert saved.intervals["status"].values.tolist() == ["ok", "ok", "ok", "failed"]
    draws = saved.posteriors["bayes-quasi"]["posterior"]["b"]
    assert draws.shape == (4, 400)
    assert draws.median() == saved.intervals["estimate"].sel(method="bayes-quasi", parameter="b")
    assert saved.posteriors["bayes-quasi"].attrs["likelihood"] == "quasi"
    assert saved.fits == {}


def test_a_loaded_result_prints_without_pymc(saved_file):
    code = "import sys, clsebayes as cb; print(cb.load(sys.argv[1]), 'pymc' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, saved_file], capture_output=True, text=True)
    assert "bayes-quasi" in done.stdout
    assert done.stdout.endswith("False\n")


def test_a_result_with_dates_and_odd_names_survives(tmp_path):
    names = ["a/b %2F", "β $x$", "method"]
    model = cb.Model(
        lambda p, d: p[names[0]] + p[names[1]] * d.y[-1] + p["method"] * d.y[-2],
        parameters=dict.fromkeys(names, 0.2),
        name="<b>naïve</b>",
    )
    data = model.simulate(dict.fromkeys(names, 0.3), n=60, initial=0, seed=1)
    data.index = pd.date_range("2020-01-01", periods=62, freq="MS", tz="UTC")
    result = cb.compare(model, data, "qle, mle", law="auto", seed=2**70)
    loaded = cb.load(result.save(tmp_path / "new folder" / "result.nc"))
    xr.testing.assert_identical(loaded.intervals, result.intervals)
    xr.testing.assert_identical(loaded._series, result._series)
    for part in (lambda x: x, lambda x: x.checks, lambda x: x.conditions, lambda x: x.findings):
        assert str(part(loaded)) == str(part(result))
    for caption, table in result._extras.items():
        pd.testing.assert_frame_equal(loaded._extras[caption], table, check_dtype=False)
    assert [each.name for each in (tmp_path / "new folder").iterdir()] == ["result.nc"]


def test_a_posterior_with_odd_names_and_attributes_survives(saved, tmp_path):
    draws = saved.posteriors["bayes-quasi"]["posterior"].to_dataset().rename(a="a.b %2F β", b=" ")
    tree = xr.DataTree.from_dict({"posterior": draws})
    tree.attrs = {"none": None, "empty": "", "lines": "a\nb", "list": [1, "x"], "flag": True}
    path = replace(saved, posteriors={"bayes-quasi": tree}).save(tmp_path / "odd.nc")
    assert cb.load(path).posteriors["bayes-quasi"].identical(tree)


def test_xarray_opens_the_file_and_its_copy_loads(saved, tmp_path):
    with xr.open_datatree(saved.save(tmp_path / "one.nc"), engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 1
        assert tree["posteriors/bayes-quasi/posterior"]["a"].shape == (4, 400)
        tree.to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    assert str(cb.load(tmp_path / "two.nc")) == str(saved)


def test_damage_anywhere_is_found(saved_file, tmp_path):
    content, path = saved_file.read_bytes(), tmp_path / "damaged.nc"
    places = np.linspace(0, len(content) - 100, 25).astype(int)
    flipped = [content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :] for at in places]
    for each in [*flipped, *(content[:at] for at in places), b"year,count\n1,2\n"]:
        path.write_bytes(each)
        with pytest.raises(cb.ClseBayesError, match="is damaged, or is not a saved result"):
            cb.load(path)


def test_other_files_get_their_own_message(tmp_path):
    netcdf.write(tmp_path / "newer.nc", "comparison", 2, {}, {})
    netcdf.write(tmp_path / "hollow.nc", "comparison", 1, {}, {})
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name, message in [
        ("newer.nc", "format 2 by a newer clsebayes.*Upgrade"),
        ("hollow.nc", "a part is missing"),
        ("other.nc", "not a saved comparison"),
        ("absent.nc", "Cannot open"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=message):
            cb.load(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    path = output.write_text(tmp_path / "kept.txt", "old")

    def interrupted():
        with output.atomic(path) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_early_check_finds_what_cannot_be_written_and_leaves_nothing(tmp_path):
    source = output.write_text(tmp_path / "data.csv", "1")
    (tmp_path / "link.csv").symlink_to(source)
    output.check_output(tmp_path / "new" / "deep", ["data.csv"], [source, None, "-"])
    assert not (tmp_path / "new").exists()
    for folder, name, message in [
        (tmp_path, "data.csv", "overwrite the input"),
        (tmp_path, "link.csv", "overwrite the input"),
        (source / "below", "x", "not a folder"),
        (tmp_path.parent, tmp_path.name, "is a folder"),
    ]:
        with pytest.raises(cb.ClseBayesError, match=message):
            output.check_output(folder, [name], [source])


def test_text_in_a_csv_is_never_a_formula_and_numbers_are_exact(tmp_path):
    texts = ["=1+1", " @SUM(A1)", "\t-2", "x\r=1", 'é,"a"']
    table = pd.DataFrame(
        {"+name": pd.Categorical(texts), "value": -np.pi}, pd.Index(texts, name="i")
    )
    back = pd.read_csv(output.write_csv(tmp_path / "t.csv", table, index=True))
    assert list(back) == ["i", "'+name", "value"]
    expected = ["'=1+1", "' @SUM(A1)", "'\t-2", "x\n=1", 'é,"a"']
    assert back["i"].tolist() == back["'+name"].tolist() == expected
    assert (back["value"] == -np.pi).all()
    assert table["+name"].tolist() == texts
