"""What a user sees: results, tables, plots and progress."""
