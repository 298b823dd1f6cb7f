"""Data as people have it: tables, their headers, numbers as text, and dates."""
