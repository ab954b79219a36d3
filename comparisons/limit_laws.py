"""The limit laws of section 8 of Jacob (2010), as printed and as corrected.

Each pivot should have standard deviation 1. The pivots are worked out here from the paths, without
`Fit.limit_law`. Each setting is one batch, so there is nothing for more workers to do.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import clsebayes as cb
from comparisons.common import SEED, Run, command, markdown, percent, spread

M, K, S, ALPHA = 1.5, 1e4, 100.0, 0.3
SIZES = (40, 200, 2000)


def branching(n: int, count: int) -> dict[str, Any]:
    """Return the pivots of (8.1) on `count` surviving paths with Poisson offspring."""
    model = cb.models.GaltonWatson()
    paths = model.simulate({"m": M}, n, initial=3, replicates=2 * count + 20, seed=[SEED, n])
    paths = paths[paths[:, -1].to_numpy() > 0][:count]
    fits = cb.fit_many(model, paths, "clse")
    error = fits["estimate"].to_numpy()[:, 0] - M
    scaled = np.sqrt(np.sum(M ** np.arange(n)) / M) * error
    level = paths[:, -1].to_numpy() / M**n
    return {
        "Printed: times W": scaled * level,
        "Corrected: times √W": scaled * np.sqrt(level),
        "From `fit.se()`": error / fits["se"].to_numpy()[:, 0],
    }


def amplify(variant: str, n: int, count: int) -> tuple[Any, Any]:
    """Return a PCR model and its paths."""
    model = cb.models.PCR(variant)
    truth = {name: {"K": K, "S": S, "alpha": ALPHA}[name] for name in model.names}
    return model, model.simulate(truth, n, initial=100, replicates=count, seed=[SEED, n])


def capacity(variant: str, n: int, count: int) -> dict[str, Any]:
    """Return the pivots of K, with the other parameters known."""
    model, paths = amplify(variant, n, count)
    known, variance = ({}, K) if variant == "M1" else ({"S": S, "alpha": ALPHA}, 2 * K)
    fits = cb.fit_many(model, paths, "clse", fixed=known)
    error = fits["estimate"].to_numpy()[:, 0] - K
    return {
        "Closed form": error * np.sqrt(n / variance),
        "From `fit.se()`": error / fits["se"].to_numpy()[:, 0],
    }


def joint(n: int, count: int) -> dict[str, Any]:
    """Return the row for (K, S^alpha) in M3: the share of paths in the limit law's 95% ellipse."""
    model, paths = amplify("M3", n, count)
    size = paths.to_numpy()[:, :-1].astype(float)
    slopes = np.stack(
        [
            (size / (K + size)) ** 2 * (1 + (S / size) ** ALPHA) / 2,
            K * size ** (1 - ALPHA) / (K + size) / 2,
        ]
    )
    information = np.einsum("irk,jrk->rij", slopes, slopes)

    def inside(steps: int) -> str:
        fits = cb.fit_many(model, paths[:, : steps + 1], "clse", fixed={"alpha": ALPHA})
        error = fits["estimate"].to_numpy() ** [1, ALPHA] - [K, S**ALPHA]
        distance = np.einsum("ri,rij,rj->r", error, information, error) / (K / 2)
        return percent(np.mean(distance <= -2 * np.log(0.05)), count)

    norming = np.sqrt(information[:, 0, 0]).mean()
    return {
        "n": f"{n:,}",
        "Printed: estimate at n₀ = 20": inside(20),
        "Corrected: estimate at n": inside(n),
        "Ψ_n": f"{norming:.1f}",
        "Ψ_n / √n": f"{norming / np.sqrt(n):.2f}",
    }


def report(run: Run) -> Iterator[str]:
    """Yield the three tables."""
    sizes = SIZES[:1] if run.quick else SIZES

    def spreads(pivots: dict[str, Any]) -> dict[str, Any]:
        failed = np.isnan(list(pivots.values())).any(axis=0).sum()
        return {name: spread(each) for name, each in pivots.items()} | {"Failed": failed}

    yield "Galton-Watson: the standard deviation of each pivot."
    yield markdown([{"n": n, **spreads(branching(n, run.paths))} for n in (10, 20, 40)])
    yield "PCR, K alone: the standard deviation of each pivot."
    yield markdown(
        [
            {"Model": variant, "n": f"{n:,}", **spreads(capacity(variant, n, run.paths))}
            for variant in ("M1", "M3")
            for n in sizes
        ]
    )
    yield "M3, K and S: the coverage of the 95% ellipse, in per cent."
    yield markdown([joint(n, run.paths) for n in sizes])


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    command(report, __doc__, arguments)


if __name__ == "__main__":
    main()
