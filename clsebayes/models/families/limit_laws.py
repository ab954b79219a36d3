"""The closed-form limit laws of section 8, with the corrections that simulation calls for."""

import numpy as np

from clsebayes.errors import OptionError
from clsebayes.models.traits import Limit, Setting


def galton_watson(setting: Setting) -> Limit:
    """Psi_n (m-hat - m) tends to W^-1/2 U on survival (8.1), where the paper prints W^-1 U.

    Psi_n^2 = sum m^(k-1), U is normal with the offspring variance, and W = lim N_n / m^n is
    estimated by sum N_{k-1} / Psi_n^2.
    """
    if not setting.p.m > 1:
        raise OptionError(
            f"The limit law holds on survival for m > 1, but the estimate is {setting.p.m:.4g}. "
            "Use a bootstrap interval, or GaltonWatson(conditioned=True)."
        )
    norming = np.sum(setting.p.m ** (setting.steps - 1.0))
    level = setting.gradient["m"].sum() / norming
    return Limit(
        np.full((1, 1), setting.dispersion / (norming * level)),
        "Psi_n (m-hat - m) tends to U / sqrt(W), with U normal (0, offspring variance)",
        {"Psi_n": np.sqrt(norming), "W": level},
    )


def pcr_m1(setting: Setting) -> Limit:
    """sqrt(n) (K-hat - K) / sqrt(K) is asymptotically standard normal (section 8.2)."""
    return Limit(
        np.full((1, 1), setting.p.K / len(setting.steps)),
        "sqrt(n) (K-hat - K) / sqrt(K) tends to the standard normal law",
        {"n": len(setting.steps)},
    )


def pcr_m3(setting: Setting) -> Limit:
    """The laws of K-hat given S and alpha, and of K-hat and S-hat given alpha (section 8.2).

    The second uses sum f' f'^T, because the matrix that the paper prints states only orders, and is
    singular for alpha < 1/2. Its S^alpha is a smooth function of S, so the law carries over.
    """
    names, count = list(setting.gradient), len(setting.steps)
    if names == ["K"]:
        slopes = setting.gradient["K"]
        return Limit(
            np.full((1, 1), 2 * setting.p.K / count),
            "sqrt(n) (K-hat - K) / sqrt(2 K) tends to the standard normal law",
            {"n": count, "Phi_n": float(np.linalg.norm(slopes))},
        )
    if names != ["K", "S"]:
        raise OptionError(
            "The paper gives M3 a limit law for K, or for K and S. Hold alpha, and S if you wish, "
            "with fixed= or nuisance=."
        )
    if setting.p.alpha >= 0.5:
        raise OptionError(
            f"The joint limit law of K and S needs alpha < 1/2, but it is {setting.p.alpha:.4g}: "
            "the information on S levels off. Hold S too."
        )
    gradient = np.array(list(setting.gradient.values()))
    return Limit(
        setting.p.K / 2 * np.linalg.inv(gradient @ gradient.T),
        "(sum f' f'^T)^(1/2) (theta-hat - theta) tends to the normal law with covariance (K / 2) I",
        {"n": count},
    )
