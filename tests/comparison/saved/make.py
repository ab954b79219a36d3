"""Write a small saved comparison of simulated data to the path given, for a new format version."""

import sys

import clsebayes as cb

model = cb.Model.from_formula("y ~ a + b * y[-1]", {"a": 1, "b": 0.5})
data = model.simulate({"a": 1, "b": 0.5}, n=40, initial=2, seed=1)
methods = ["qle", "qle+robust", "bayes-quasi", "mle"]
cb.compare(model, data, methods, seed=1, draws=400, groups=[]).save(sys.argv[1])
