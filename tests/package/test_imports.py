"""What an import loads, and what it says when a package is missing."""

import pytest
from processes import script


def test_a_prox_call_on_a_box_loads_only_numpy():
    script("""
        import sys
        from disfom import Box, Simplex, prox
        prox.l1_squared([3, 1], 1, constraint=Box(0, 1))
        prox.project([3, 1], Simplex() & Box(0, 0.75))
        heavy = {"scipy", "piqp", "tqdm"}
        assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
    """)


def test_a_bare_import_reaches_everything_and_loads_no_optional_package():
    script("""
        import sys, disfom
        disfom.problems.LinearModel, disfom.theory.plan, disfom.interop.to_copt
        for name in disfom.__all__:
            getattr(disfom, name)
        optional = {"torch", "jax", "sklearn", "matplotlib", "pyproximal", "copt", "pandas", "piqp"}
        optional.add("narwhals")  # It is required, but loads only for a table.
        assert not optional & sys.modules.keys(), optional & sys.modules.keys()
    """)


@pytest.mark.parametrize(
    ("module", "package", "use"),
    [
        ("torch", "torch", "import disfom.torch"),
        ("jax", "jax", "import disfom.jax"),
        ("sklearn", "scikit-learn", "import disfom.sklearn"),
        ("pyproximal", "pyproximal", "disfom.interop.to_pyproximal(disfom.prox.l1, 1)"),
        (
            "matplotlib",
            "matplotlib",
            "disfom.History(disfom.problems.NonconvexQuadratic(2)).plot()",
        ),
    ],
)
def test_a_missing_package_says_what_to_install(module, package, use):
    result = script(
        f"import sys; sys.modules['{module}'] = None; import disfom; {use}", check=False
    )
    assert f"pip install {package}" in result.stderr
