"""From a table or an array to checked numeric series in time order."""
