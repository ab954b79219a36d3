"""Starting quantities, and the errors of the readings carried through to them.

The wells' equations and the law's are stacked and linearised, so that the variance counts the
baselines, the scales, the efficiency, and the error that neighbouring transitions share.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clsebayes.qpcr.curves.alignment import LOG_SCALE, SHIFT
from clsebayes.qpcr.curves.alternation import Wells
from clsebayes.qpcr.curves.laws import master_curves
from clsebayes.qpcr.curves.other_laws import OtherLaws
from clsebayes.qpcr.pooling import SHARED, ByWell, Flags, Floats
from clsebayes.qpcr.quantities.departures import Departures

EFFICIENCY_ERROR = 0.12
"""The deviation of the early cycles' efficiency from the one that the curves show.

`python comparisons/ruijter.py FOLDER` estimates it from dilution series on five instruments.
"""
# Cq is read where unchecked growth reaches this share of the target's typical scale.
_THRESHOLD = 0.1
_STEP = 1e-4
# The 99% point of chi-squared on one degree of freedom.
CHANCE = 6.63
# Optics and volume make wells differ by some per cent. A much wider spread is chemistry.
_OPTICAL_DEVIATION = 0.1


@dataclass(frozen=True, eq=False)
class Quantities(ByWell):
    """The log starting quantity of each well, and their joint covariance within a target.

    The error of a well is a part of its own plus `loadings` times the target's shared errors.

    Attributes
    ----------
    log_f0, own
        The estimates, and the variance of each one's own part.
    loadings, cross
        On (well, shared error): the loadings, and the covariance with the well's own part.
    shared
        The covariance of the shared errors.
    lever
        The change in log f0 for a unit change in the log efficiency.
    weight, efficiency, efficiency_variance
        On (well, law), the fitted law first: its probability, and the efficiency under it. The
        covariances above are those under the fitted law. With standards, the sizes that a
        departure may have take the place of the laws.
    freedom
        The degrees of freedom of all these variances.
    cq
        The cycle at which f0, growing at the efficiency, reaches the target's threshold.
    early
        The variance of the log efficiency of the cycles before that, beyond the shared errors.
        It moves log f0 by `cq` times as much, so it cancels between wells that rise together.
    on_efficiency
        The loadings of the log efficiency on the shared errors.
    unseen, unseen_freedom
        What the standards' replicates show a well to vary by beyond `own`, and their freedom.
    departures
        What standards say of the errors that a sample's wells share.
    """

    log_f0: Floats
    own: Floats
    loadings: Floats
    cross: Floats
    shared: Floats
    lever: Floats
    weight: Floats
    efficiency: Floats
    efficiency_variance: Floats
    freedom: Floats
    cq: Floats
    early: Floats
    on_efficiency: Floats
    unseen: Floats
    unseen_freedom: int = field(default=0, metadata=SHARED)
    departures: Departures | None = field(default=None, metadata=SHARED)


class _Slopes(NamedTuple):
    """Derivatives by the law's parameters, which are on the second axis."""

    mean: Floats
    product: Floats
    log_f0: Floats
    efficiency: Floats


def thresholds(wells: Wells) -> Floats:
    """Return the fluorescence above the baseline at which each well's Cq is read."""
    total, log_scale = wells.pools.total, wells.alignment.values[:, LOG_SCALE]
    return _THRESHOLD * np.exp(total(log_scale) / total(np.ones_like(log_scale)))


def starting_quantities(
    wells: Wells, others: OtherLaws, optical_share: float | None, efficiency_error: float
) -> Quantities:
    """Run each well's mean curve back to cycle 0."""
    alignment, total = wells.alignment, wells.pools.total
    variance = wells.noise.variance(alignment)
    slopes = _slopes(wells)
    by_reading = alignment.influence(wells.ranges, variance)
    by_law = -by_reading @ slopes.product.swapaxes(1, 2)

    scaled, log_scale = wells.ranges.free[:, LOG_SCALE], alignment.values[:, LOG_SCALE]
    in_average = scaled / total(scaled).clip(min=1)
    deviation = (log_scale - total(in_average * log_scale)) * scaled
    scale_error = (by_reading[:, LOG_SCALE] ** 2 * variance).sum(axis=1)
    spread = total(deviation**2) / (total(scaled) - 1).clip(min=1)
    spread = (spread - total(in_average * scale_error)).clip(min=0)
    # Wells differ in scale through their optics and volume, which should be divided out, and
    # through their reagents, which should not. A curve cannot tell which, so a share is divided
    # out, and what that leaves unknown is added to the variance.
    optical = 0.5 if optical_share is None else optical_share
    share = optical * scaled * spread / (spread + scale_error + 1e-300)
    if optical_share is None:
        share = np.minimum(share, _OPTICAL_DEVIATION**2 / (spread + 1e-300))
    unknown = spread * ((optical - share) ** 2 + optical * (1 - optical))

    start = -alignment.values[:, [SHIFT]]
    log_f0 = log_scale + alignment.curves.log(start)[:, 0] - share * deviation
    in_values = np.zeros((len(start), 4))
    in_values[:, SHIFT], in_values[:, LOG_SCALE] = -alignment.curves.rate(start)[:, 0], 1 - share
    own = np.einsum("wi,wik->wk", in_values, by_reading)
    on_law = slopes.log_f0 + np.einsum("wi,wij->wj", in_values, by_law)
    on_law += share[:, None] * total(in_average[:, None] * by_law[:, LOG_SCALE])

    # The shared errors are those of the law's parameters and of the average scale.
    law, misfit = _law_errors(wells, slopes, by_reading, by_law)
    average = in_average[:, None, None] * by_reading[:, [LOG_SCALE]]
    errors = np.concatenate([law, average], axis=1)
    shared = total((errors * variance[:, None]) @ errors.swapaxes(1, 2))
    shared[:, :-1, :-1] += misfit[:, :, None] * misfit[:, None, :]
    efficiency, gradient = alignment.curves.efficiency, slopes.efficiency
    in_efficiency = np.einsum("wi,wij,wj->w", gradient, shared[:, :-1, :-1], gradient)
    return Quantities(
        log_f0,
        (own**2 * variance).sum(axis=1) + unknown,
        np.column_stack([on_law, share]),
        np.einsum("wik,wk->wi", errors, own * variance),
        shared,
        start[:, 0],
        np.column_stack([1 - others.weight.sum(axis=1), others.weight]),
        np.column_stack([efficiency, others.efficiency]),
        np.column_stack([in_efficiency, others.variance]),
        wells.noise.freedom,
        (np.log(thresholds(wells)) - log_f0) / np.log(efficiency),
        (efficiency_error / efficiency) ** 2,
        np.pad(gradient / efficiency[:, None], ((0, 0), (0, 1))),
        np.zeros_like(log_f0),
    )


def _law_errors(
    wells: Wells, slopes: _Slopes, by_reading: Floats, by_law: Floats
) -> tuple[Floats, Floats]:
    """Return the change in the law's parameters by reading, and their error from a wrong law.

    A law that is right gives the same efficiency without each well's last transition. Where the
    two differ by more than chance allows, the excess is error that more wells cannot remove.
    """
    alignment, total = wells.alignment, wells.pools.total
    weights, residuals = wells.noise.weights(alignment), alignment.residuals(wells.screen.readings)
    # The signal is the reading less the baseline, over the scale: the shift does not enter it.
    in_signal = alignment.gradient.swapaxes(1, 2) * (np.arange(4) != SHIFT)

    def linearised(steps: Flags) -> tuple[Floats, Floats]:
        weighted = slopes.mean * (weights * steps)[:, None]
        direct = weighted - np.roll(weighted * alignment.carried[:, None], -1, axis=2)
        direct /= alignment.scale[..., None]
        through_wells = direct @ in_signal
        slope = total(weighted @ slopes.mean.swapaxes(1, 2) + through_wells @ by_law)
        diagonal = np.einsum("wii->wi", slope)
        diagonal += 1e-10 * diagonal + (diagonal == 0)
        inverse = np.linalg.inv(slope)
        move = np.einsum("wij,wj->wi", inverse, total(np.einsum("wik,wk->wi", direct, residuals)))
        return inverse @ (direct - through_wells @ by_reading), move

    steps = wells.ranges.steps
    shorter = steps & (steps[:, ::-1].cumsum(axis=1)[:, ::-1] > 1)
    enough = total(shorter.sum(axis=1)) > 2 * slopes.mean.shape[1]
    (law, move), (other_law, other_move) = linearised(steps), linearised(shorter)
    gap = (other_move - move) * enough[:, None]
    in_gap = np.einsum("wi,wik->wk", slopes.efficiency, other_law - law)
    chance = total((in_gap**2 * wells.noise.variance(alignment)).sum(axis=1))
    squared = (slopes.efficiency * gap).sum(axis=1) ** 2
    excess = (squared - CHANCE * chance).clip(min=0)
    return law, gap * np.sqrt(excess / (squared + 1e-300))[:, None]


def _slopes(wells: Wells) -> _Slopes:
    """Differentiate by differences, because the mean curve is a table."""
    alignment, law, params = wells.alignment, wells.law, wells.replication.params
    before, unit = np.roll(alignment.signal, 1, axis=1), alignment.curves.unit[:, None]

    def evaluate(params: Floats) -> _Slopes:
        curves = master_curves(law, params, wells.pools, wells.ranges.scaled(wells.pools))
        mean = law.step(params)(before * unit) / unit
        log_f0 = curves.log(-alignment.values[:, [SHIFT]])[:, 0]
        product = alignment.product * curves.log(alignment.time)
        return _Slopes(mean, product, log_f0, curves.efficiency)

    fixed = wells.replication.short[:, None] & np.isin(law.model.names, law.late)
    moved = [evaluate(params + _STEP * one * ~fixed) for one in np.eye(fixed.shape[1])]
    parts = zip(evaluate(params), *moved, strict=True)
    return _Slopes(*((np.stack(away, axis=1) - at[:, None]) / _STEP for at, *away in parts))
