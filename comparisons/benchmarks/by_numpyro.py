"""Lotka-Volterra's posterior by NumPyro and diffrax. It prints the seconds and the draws."""

import sys
from time import perf_counter
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer

jax.config.update("jax_enable_x64", True)
TABLE = np.loadtxt(sys.stdin, delimiter=",")
CENTRE = jnp.array([0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451, 0.3, 0.3])


def model() -> None:
    x = numpyro.sample("x", distributions.LogNormal(jnp.log(CENTRE), 1))

    def rates(t: Any, z: Any, _: Any) -> Any:
        return jnp.array([(x[0] - x[1] * z[1]) * z[0], (x[3] * z[0] - x[2]) * z[1]])

    path = diffrax.diffeqsolve(
        *(diffrax.ODETerm(rates), diffrax.Dopri8(), 0.0, TABLE[-1, 0], 0.1, x[4:6]),
        saveat=diffrax.SaveAt(ts=TABLE[:, 0]),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-12),
        max_steps=512,
        throw=False,
    ).ys
    numpyro.sample("y", distributions.Normal(jnp.log(path), x[6:]), obs=np.log(TABLE[:, 1:]))


kernel = infer.NUTS(model, dense_mass=True, init_strategy=infer.init_to_value(values={"x": CENTRE}))
chains = infer.MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
draws, seconds = [], []
for seed in range(3):  # the first compiles
    began = perf_counter()
    chains.run(jax.random.key(seed))
    draws.append(np.asarray(chains.get_samples()["x"]))
    seconds.append(perf_counter() - began)
print(sum(seconds[1:]), *np.transpose(draws[1:], (2, 0, 1)).ravel())
