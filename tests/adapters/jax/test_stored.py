"""The JAX layers in pickles of earlier releases. A file in stored/ is never rewritten."""

import pytest
from processes import script


def test_the_stored_jax_layers_open_as_todays_in_a_fresh_process():
    pytest.importorskip("jax")
    script("""
        import pickle
        old = [pickle.load(open(f"tests/stored/names-jax-0.{k}.pickle", "rb")) for k in (3, 4)]
        import disfom.jax
        assert list(map(len, old)) == [5, 6]
        for names in old:
            assert all(layer is getattr(disfom.jax, name) for name, layer in names.items())
    """)
