"""How people write numbers, dates and names, and where in a file a row came from."""
