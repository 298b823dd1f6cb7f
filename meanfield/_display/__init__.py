"""Tables and figures of plain arrays, which results use to show themselves."""
