"""Which interval to recommend: what was measured, why the methods differ, and the words."""
