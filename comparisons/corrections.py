"""The figures behind the corrections in docs/reference/paper.md.

python -m comparisons.corrections
"""

import numpy as np

import clsebayes as cb


def main(count: int = 2000) -> None:
    """Print each figure, from `count` paths."""
    gw, m1, m3 = cb.models.GaltonWatson(), cb.models.PCR("M1"), cb.models.PCR("M3")
    known = {"S": 100, "alpha": 0.3}

    def simulate(model: cb.Model, truth: dict, n: int, initial: int) -> np.ndarray:
        return model.simulate(truth, n, initial=initial, replicates=count, seed=1).values

    def estimates(model: cb.Model, paths: np.ndarray, **options: object) -> np.ndarray:
        return cb.fit_many(model, paths, "clse", **options)["estimate"].values

    paths = simulate(gw, {"m": 1.5}, 20, 3)
    paths = paths[paths[:, -1] > 0]
    pivot = np.sqrt(np.sum(1.5 ** np.arange(20)) / 1.5) * (estimates(gw, paths)[:, 0] - 1.5)
    w = paths[:, -1] / 1.5**20
    print("W:", np.std(pivot * w**0.5), np.std(pivot * w))

    paths = simulate(gw, {"m": 1.1}, 30, 100)
    print("b:", *(estimates(gw, paths, divisor=b).std() for b in ("y[-1]", "1 / y[-1]")))

    path = m3.simulate({"K": 1e4, **known}, 1600, initial=100, seed=1).to_numpy()
    for n in (100, 400, 1600):
        print("Phi:", cb.fit(m3, path[: n + 1], fixed=known).limit_law().facts["Phi_n"])

    paths, held = simulate(m3, {"K": 1e4, "S": 3000, "alpha": 0.3}, 400, 100), {"alpha": 0.3}
    print("law:", cb.fit(m3, paths[0], "clse", fixed=held).limit_law().table["se"]["K"])
    print("joint:", *(estimates(m3, paths[:, : n + 1], fixed=held)[:, 0].std() for n in (400, 30)))

    for model, held, factor in ((m1, {}, 1), (m3, known, 2)):
        paths = simulate(model, {"K": 1e4, **held}, 600, 100)
        for n in (40, 200, 600):
            fits = cb.fit_many(model, paths[:, : n + 1], "clse", fixed=held)
            errors, se = fits["estimate"].values - 1e4, fits["se"].values
            print(model.name, n, np.std(errors * np.sqrt(n / (factor * 1e4))), np.std(errors / se))

    spread = cb.Model.from_formula(
        "y ~ m * y[-1]", {"m": 1, "v": 1}, variance="v * y[-1]", weights="1 / y[-1]", dispersion=1
    )
    v = estimates(spread, simulate(gw, {"m": 1.02}, 200, 500))[:, 1]
    print("variance:", v.mean(), v.std() / np.sqrt(count))


if __name__ == "__main__":
    main()
