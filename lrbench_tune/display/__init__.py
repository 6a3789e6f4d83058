"""What users read: tables, progress, reports and the dashboard. Needs neither torch nor Ray."""
