"""Showing and saving results: summaries, pages, figures and files. It knows no statistics."""
