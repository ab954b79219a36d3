"""From a model, its data and an estimator to a `Solution`: the point estimate and its precision."""
