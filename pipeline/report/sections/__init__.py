"""The parts of the report. Each function gives what the macro of the same name in templates/ shows."""
