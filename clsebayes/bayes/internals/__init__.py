"""All that leans on undocumented parts of nutpie, PyTensor or PyMC, each with a public fallback."""
