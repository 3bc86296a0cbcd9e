"""The untuned step, which `minimize`, the torch optimiser and the estimators share.

Each of them shows its coordinates as a `Vector`, and `driver.py` takes the step. `stepsize.py` and
`threshold.py` hold the rule's equations on a few numbers, and `array_form.py` those on each
coordinate. docs/adaptive.md explains them, and `make bench-adaptive` takes each mechanism out in
turn by changing a constant.
"""
