"""Methods side by side: their intervals, plots, report and saved form."""
