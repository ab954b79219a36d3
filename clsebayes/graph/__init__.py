"""Functions recorded as one graph, its derivatives, and what runs it. It knows no statistics."""
