"""What users pass, read once: tables of any kind, responses, and what goes with the rows."""
