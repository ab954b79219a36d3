"""Maximum likelihood under an exact distribution, started at another estimate."""
