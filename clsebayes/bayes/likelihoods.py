"""The four log-likelihoods, each written once in elementwise NumPy for every arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from clsebayes.bayes import quasi
from clsebayes.bayes.symbols import Symbol, SymbolicHistory, select
from clsebayes.errors import ModelError, OptionError, check_choice
from clsebayes.estimation import equations, law_choice, refitting, whitening
from clsebayes.estimation.equations import SCALE, Block, flat
from clsebayes.estimation.fitting import fit_problem
from clsebayes.estimation.likelihood import Likelihood
from clsebayes.estimation.problem import choose_estimator, pose
from clsebayes.estimation.profiles import has_even_errors
from clsebayes.estimation.result import Fit
from clsebayes.models import moments
from clsebayes.models.laws import Law, general_laws
from clsebayes.models.parameter import Parameter
from clsebayes.models.scope import Past, Values, present
from clsebayes.models.terms import Array
from clsebayes.models.trace import Trace

LIKELIHOODS = ("clse", "quasi", "gaussian", "exact")
DISPERSION = Parameter("dispersion", lower=0)


@dataclass(frozen=True, eq=False)
class Part:
    """One summand at each term: a function of the model's series, and the values that it holds.

    `held` has constants that the function reads from ``trace.p``, and parameters that this part
    takes at their estimates. Each has the shape (1, 1 or term).
    """

    logp: Callable[[Trace], Any]
    held: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """A log-likelihood of one series, with the fit that is its mode.

    Attributes
    ----------
    fit
        The matching estimate: the CLSE, the QLE or a refit.
    parameters, estimate
        The parameters to sample, and their values at the mode.
    normalised
        Whether each term is the log density or mass of the response.
    predict
        Draws each response given the observed past, on (replicate, term, response).
    spread
        Gives H^-1, the covariance that the curvature implies, for ``fit.influence.names``.
    """

    name: str
    fit: Fit
    parameters: tuple[Parameter, ...]
    estimate: Mapping[str, float]
    parts: tuple[Part, ...]
    normalised: bool
    predict: Callable[[Trace, int, Generator], Array]
    spread: Callable[[], Array]
    notes: tuple[str, ...] = ()

    @property
    def held(self) -> dict[str, Array]:
        """The parameters that the fit held or searched for."""
        problem = self.fit.problem
        return {**problem.fixed, **{name: self.fit.point[name] for name in problem.searched}}

    @property
    def counted(self) -> Array:
        """The positions of the terms that count."""
        return np.flatnonzero(_active(self.fit).any(axis=2))

    def trace(self, values: Mapping[str, Any]) -> Trace:
        """Return the model's series at `values`, of shape (replicate, 1)."""
        return moments.trace(self.fit.model, self.fit.problem.terms, {**self.held, **values})

    @np.errstate(all="ignore")
    def pointwise(self, values: Mapping[str, Any]) -> Array:
        """Return the log-likelihood on (replicate, term that counts)."""
        total: Any = sum(part.logp(self.trace({**values, **part.held})) for part in self.parts)
        return total[:, self.counted]

    @np.errstate(all="ignore")
    def record(self, datum: Callable[[str, Array], Any] = lambda name, values: values) -> Symbol:
        """Return `pointwise` as a symbol. `datum` may put a symbol in place of each named array."""
        model, terms = self.fit.model, self.fit.problem.terms
        inputs = {
            (name, lag): datum(f"{name}_lag{lag}" if lag else name, each)
            for (name, lag), each in terms.inputs.items()
        }
        responses = [inputs[name, 0] for name in model.response]
        if model.transform is not None:
            transformed = present(model.transform(Past(lambda *key: inputs[key])))
            responses = transformed if isinstance(transformed, list) else [transformed]
        values = {each.name: Symbol("input", detail=each.name) for each in self.parameters}
        values |= {name: datum(name, each) for name, each in self.held.items()}
        summands = []
        for part in self.parts:
            held = {
                name: datum(name.strip("<>") if name not in values else f"{name}_estimate", each)
                for name, each in part.held.items()
            }
            history = SymbolicHistory(terms.run)
            summands.append(part.logp(Trace(model, values | held, inputs, responses, history)))
        total = sum(summands[1:], summands[0])
        if not isinstance(total, Symbol):
            raise ModelError("The likelihood depends on no parameter, so there is no posterior.")
        return total if len(self.counted) == len(terms) else select(total, self.counted)


@np.errstate(all="ignore")
def build(fit: Fit, name: str, law: Law | str | None) -> LogLikelihood:
    """Return the log-likelihood `name` on the terms of `fit`, or say why there is none."""
    check_choice("likelihood", name, LIKELIHOODS)
    if law is not None and name != "exact":
        raise OptionError(f"A law belongs to likelihood='exact', but the likelihood is {name!r}.")
    fit.require_convergence("posterior")
    if name in ("clse", "quasi"):
        built = _pseudo(name, _matching(fit, "clse" if name == "clse" else "qle"))
    else:
        built = _under_law(
            name, _refit(fit, general_laws(fit.model)[0] if name != "exact" else law)
        )
    if not built.parameters:
        raise OptionError("Every parameter is held or searched for, so there is none to sample.")
    return built


def _active(fit: Fit) -> Array:
    problem = fit.problem
    return np.broadcast_to(
        True if problem.active is None else problem.active, problem.response.shape
    )


def _matching(fit: Fit, method: str) -> Fit:
    """Return the estimate by `method` with the terms, window and held values of `fit`."""
    if fit.method == method and fit.second_stage is None:
        return fit
    model, old = fit.model, fit.problem
    estimator = replace(old.estimator, nuisance=None)
    if estimator.method != method:
        # Weights stand in for the variance where the model states none.
        weights = estimator.weights if model.variance is None and estimator.weights else "model"
        chosen = choose_estimator(model, method, weights=weights, dispersion=estimator.dispersion)
        estimator = replace(chosen, window=estimator.window, reads=estimator.reads)
    problem = pose(model, old.terms.observations, estimator)
    problem = problem.fix({name: each for name, each in old.fixed.items() if name in model.names})
    if old.active is not None:
        problem = problem.restrict(old.active)
    found = fit_problem(problem, {name: fit.values[name] for name in problem.free})
    found.require_convergence(f"posterior that matches the {method.upper()}")
    return found


def _refit(fit: Fit, law: Law | str | None) -> Fit:
    if not (law is None or isinstance(law, Law | str)):
        raise OptionError(f"law must be a name, 'auto' or a Law, but it is {law!r:.80}.")
    if fit.law is not None and law in (None, fit.law):
        return fit
    if law is None and not fit.model.laws:
        raise OptionError(
            f"{fit.model.name} lists no law, so it has no exact likelihood. Name one, such as "
            "law='normal' or law='poisson', or use likelihood='quasi'."
        )

    def attempt(each: Law) -> Fit:
        return refitting.refit_quietly(fit, each, None, None, 500)

    if law == "auto":
        return law_choice.choose(law_choice.candidates(fit), attempt)
    chosen = fit.model.law(law)
    return fit if chosen is fit.law else attempt(chosen)


def _under_law(name: str, fit: Fit) -> LogLikelihood:
    assert fit.law is not None
    law, model = fit.law, fit.model
    past = Likelihood(fit.problem, law).past

    def logp(trace: Trace) -> Any:
        assert law.logp is not None
        z = (
            [trace.read(each, 0) for each in model.response]
            if law.untransformed
            else trace.responses
        )
        return present(law.logp(list(z) if len(z) > 1 else z[0], trace.p, past(trace)))

    def predict(trace: Trace, count: int, rng: Generator) -> Array:
        if law.draw is None:
            raise OptionError(f"The law {law.name!r} has no `draw`, so it cannot predict.")
        counted, d = _active(fit).any(axis=2)[0], past(trace)

        def only(value: Any) -> Any:
            if isinstance(value, list):
                return [only(each) for each in value]
            return np.broadcast_to(value, (count, len(counted)))[:, counted]

        p = {key: only(each) if each.shape[1] > 1 else each for key, each in vars(trace.p).items()}
        drawn = law.draw(Values(p), Past(lambda name, lag: only(d[name][-lag])), rng)
        return moments.stack(present(drawn), count, counted.sum())

    parameters = tuple(each for each in fit.parameters if not each.candidates)
    # Where no maximum was found the posterior may still exist, and the chains begin at the start.
    point = fit.point if fit.converged else fit.start
    return LogLikelihood(
        name,
        fit,
        parameters,
        {each.name: float(point[each.name][0, 0]) for each in parameters},
        (Part(logp, {}),),
        normalised=True,
        predict=predict,
        spread=lambda: fit.influence.covariance("model")[0],
        notes=() if fit.converged else (f"No maximum of the {law.name} likelihood was found.",),
    )


def _pseudo(name: str, fit: Fit) -> LogLikelihood:
    """Return the pseudo-likelihood whose score is the estimating equations of `fit`."""
    problem, estimator = fit.problem, fit.problem.estimator
    block = equations.mean_block(problem, fit.point, problem.mean_names)
    efficient = has_even_errors(problem) or estimator.two_step
    known = estimator.dispersion if efficient else None
    scale = known or _mean_square(fit, block, "residuals")
    smooth = [each for each in fit.parameters if not each.candidates]
    estimate = {each.name: fit.values[each.name] for each in smooth}
    sampled = name == "clse" and known is None and not problem.variance_names

    notes = []
    held = {each: fit.point[each] for each in problem.variance_names}
    if name == "quasi" and quasi.follows_mean(fit):
        parts = [_wedderburn(fit, scale, held)]
    else:
        parts = [_normal(fit, block.whitener, None if sampled else scale, held)]
        structure = fit.model.structure
        if name == "quasi" and structure.parameters_behind(structure.reads["variance"]):
            notes.append("The variance is no function of the mean, so it is frozen at the QLE.")
    if name == "clse" and (not efficient or (fit.model.correlated and not estimator.two_step)):
        notes.append(
            "The CLSE's weights are not the inverse of the stated variance, so the spread of this "
            "pseudo-posterior is right only after calibration."
        )
    blocks = [(block, scale, len(problem.mean_names))]
    if problem.variance_names:
        own = (*problem.variance_names, *([SCALE] if SCALE in fit.point else []))
        second = equations.variance_block(problem, fit.point, own)
        blocks.append((second, _mean_square(fit, second, "squared residuals"), len(own)))
        parts.append(_squared_residuals(fit, block, *blocks[1][:2]))
    if sampled or SCALE in fit.point:
        if DISPERSION.name in fit.model.names:
            raise ModelError("The posterior calls phi 'dispersion'. Rename the model's parameter.")
        smooth.append(DISPERSION)
        estimate[DISPERSION.name] = scale if sampled else fit.values[SCALE]

    def predict(trace: Trace, count: int, rng: Generator) -> Array:
        mean = moments.stack(trace.means(), count, len(problem.terms))
        root = whitening.inverse_of(equations.whitener_at(problem, trace, count))
        free = DISPERSION.name in estimate and (sampled or estimator.by_variance)
        size = np.sqrt(trace.p.dispersion[..., None] if free else scale)
        drawn = mean + size * whitening.apply(root, rng.standard_normal(mean.shape))
        return np.where(_active(fit), drawn, mean)[:, _active(fit).any(axis=2)[0]]

    return LogLikelihood(
        name,
        fit,
        tuple(smooth),
        estimate,
        tuple(parts),
        normalised=name == "clse" and not problem.variance_names,
        predict=predict,
        spread=lambda: _inverse_information(blocks, len(fit.influence.names)),
        notes=tuple(notes),
    )


def _mean_square(fit: Fit, block: Block, what: str) -> float:
    """Return the scale of a block's weighted residuals, on n - p degrees of freedom."""
    white = np.where(_active(fit), whitening.apply(block.whitener, block.residual), 0.0)
    size = np.where(_active(fit), whitening.apply(block.whitener, block.size), 0.0)
    spare = _active(fit).sum() - len(fit.influence.names)
    if spare < 1 or not np.abs(white).max() > 1e-14 * np.abs(size).max():
        raise OptionError(
            f"There can be no posterior: the {what} are fitted exactly, so nothing sets its width. "
            "Use more terms, or give the dispersion to fit."
        )
    return float(np.sum(white**2) / spare)


def _inverse_information(blocks: Sequence[tuple[Block, float, int]], size: int) -> Array:
    total = sum(count for _, _, count in blocks)
    inverse, first = np.zeros((total, total)), 0
    for block, scale, count in blocks:
        design = np.nan_to_num(flat(whitening.apply(block.whitener, block.gradient))[0])
        lengths = np.maximum(np.linalg.norm(design, axis=1), 1e-300)[:, None]
        loadings = np.linalg.pinv(design / lengths).T / lengths
        inverse[first : first + count, first : first + count] = scale * loadings @ loadings.T
        first += count
    return inverse[:size, :size]


def _suffix(fit: Fit, *indices: int) -> str:
    several = len(fit.model.response) > 1
    return "".join(f"_{fit.model.response[index]}" for index in indices if several)


def _normal(fit: Fit, whitener: Array, scale: float | None, held: Mapping[str, Array]) -> Part:
    """Return Normal(g_k, phi (W^T W)^-1) for a fixed W. With no `scale`, phi is a parameter."""
    active = _active(fit)
    full = whitener.ndim == 4
    whitener = np.broadcast_to(whitener, active.shape + active.shape[2:] * full)
    whitener = whitener / np.sqrt(scale or 1.0)
    logs = np.log(whitening.diagonal_of(whitener) / np.sqrt(2 * np.pi))
    constants = {"<normaliser>": np.where(active, logs, 0.0).sum(axis=2)}
    if scale is None:
        constants["<responses>"] = 1.0 * active.sum(axis=2)
    rows = []
    for i in range(active.shape[2]):
        row = {j: f"<whitener{_suffix(fit, i, j)}>" for j in (range(i + 1) if full else [i])}
        for j, key in row.items():
            entry = whitener[..., i, j] if full else whitener[..., i]
            constants[key] = np.where(active[..., i] & active[..., j], entry, 0.0)
        rows.append(row)

    def logp(trace: Trace) -> Any:
        p, errors = trace.p, [trace.read(name, 0) for name in fit.model.structure.errors]
        squares = sum(np.square(sum(p[key] * errors[j] for j, key in row.items())) for row in rows)
        if scale is None:
            squares = squares / p.dispersion + p["<responses>"] * np.log(p.dispersion)
        return p["<normaliser>"] - 0.5 * squares

    return Part(logp, {**held, **constants})


def _wedderburn(fit: Fit, scale: float, held: Mapping[str, Array]) -> Part:
    active = _active(fit)
    integrals = [quasi.integral(fit, i, active[..., i]) for i in range(active.shape[2])]
    keys = [{name: f"<{name}{_suffix(fit, i)}>" for name in (*each.constants, "share")}
            for i, each in enumerate(integrals)]  # fmt: skip
    constants = {
        keys[i][name]: values
        for i, each in enumerate(integrals)
        for name, values in {**each.constants, "share": active[..., i] / scale}.items()
    }

    def one(trace: Trace, index: int) -> Any:
        c = Values({name: trace.p[key] for name, key in keys[index].items()})
        step = trace.means()[index] - c.reference
        if len(integrals) > 1:
            step = np.where(c.share > 0, step, 0.0)

        def variance(mean: Any) -> Any:
            value = quasi.variance_at(fit.model, trace.p, Past(trace.read), index, mean)
            return np.where(c.share > 0, value, 1.0) if len(integrals) > 1 else value

        error = trace.responses[index] - c.reference
        return c.share * integrals[index].form(error, step, c, variance)

    return Part(lambda trace: sum(one(trace, i) for i in range(len(keys))), {**held, **constants})


def _squared_residuals(fit: Fit, first: Block, second: Block, scale: float) -> Part:
    """Return the pseudo-likelihood of section 7, with the mean held at its estimate.

    For the QLE it is the quasi-likelihood of the squared residuals under V = mean^2. For the CLSE
    it is normal, with the squares of the CLSE's weights.
    """
    problem, active = fit.problem, _active(fit)
    relative = problem.estimator.by_variance and problem.whitener is None
    weights = np.where(active, 1.0 if relative else second.whitener**2, 0.0) / scale
    keys = [(f"<square{_suffix(fit, i)}>", f"<square_weight{_suffix(fit, i)}>")
            for i in range(active.shape[2])]  # fmt: skip
    held = {name: fit.point[name] for name in problem.mean_names}
    for i, (square, weight) in enumerate(keys):
        held |= {square: first.residual[..., i] ** 2, weight: weights[..., i]}

    def logp(trace: Trace) -> Any:
        p, variances = trace.p, trace.read("variance", 0)
        phi = problem.estimator.dispersion or p.dispersion
        total = 0.0
        for i, (square, weight) in enumerate(keys):
            fitted = phi * (variances[i] if isinstance(variances, list) else variances)
            if len(keys) > 1:
                fitted = np.where(p[weight] > 0, fitted, 1.0)
            loss = (
                p[square] / fitted + np.log(fitted)
                if relative
                else 0.5 * np.square(p[square] - fitted)
            )
            total = total - p[weight] * loss
        return total

    return Part(logp, held)
