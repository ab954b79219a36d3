"""All that leans on undocumented parts of nutpie, PyTensor or PyMC.

Those parts are imported only when they are used, so that a change in one ends in `fallback`.
"""
