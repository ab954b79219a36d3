import clsebayes as cb


def test_a_method_is_selected_by_keyword():
    study = cb.run_study(
        cb.models.GaltonWatson(),
        {"m": 1.3},
        n=8,
        initial=30,
        methods=["qle", "qle+robust"],
        replicates=20,
        seed=1,
    )
    for dataset, name in ((study.measures, "model_se"), (study.replicates, "se")):
        expected = dataset[name].to_numpy()[:, 1]
        assert (dataset[name].sel(method="qle+robust").to_numpy() == expected).all()
        assert "method" not in getattr(dataset.sel(method="qle"), name).dims
