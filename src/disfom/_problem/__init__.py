"""The one description of a problem: the record, its fields, the operator and the axes."""
