"""The fit: its summary, diagnostics, report, plots and storage."""
