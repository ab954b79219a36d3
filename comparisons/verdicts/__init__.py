"""The error rates of the verdict of `compare`, in situations that real data bring."""
