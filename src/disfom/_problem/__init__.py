"""The one description of a problem: the record, its fields, the penalties and the axes."""
