"""What users read: tables, progress and plots. Needs neither torch nor Ray."""
