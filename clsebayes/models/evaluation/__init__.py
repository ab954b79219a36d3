"""Running a model's functions: at every observation, with derivatives, recorded, or forward."""
