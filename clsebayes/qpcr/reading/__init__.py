"""From an instrument's file and a wells table to a labelled `Plate`."""
