"""Keeps stored data opening, by old names and by migrations.

Nothing here imports a layer above it. That layer calls the migration, and passes what it needs.
Only `disfom.torch` imports the modules that begin with `torch_`, since they load torch.
"""
