"""The system of N nodes behind a limit: its exact simulation, and corrections in 1/N."""
