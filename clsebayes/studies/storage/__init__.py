"""A study's folder: writing it, reading it, and deciding whether a design may resume it."""
