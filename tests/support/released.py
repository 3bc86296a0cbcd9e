"""What users stored with release 0.3, in tests/stored/.

`python tests/support/released.py FOLDER` wrote those files, under that release. The tests build the
same objects again, to compare.
"""

import functools
import importlib
import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse
from learnable import ARGUMENTS, RELEASED

import disfom
from disfom import Box, L1Ball, Polyhedron, Simplex, interop, problems, prox, theory

X = np.array([[1.0, 0, 2], [0, 1, -1], [2, 1, 0], [-1, 0, 1]])
LABELS = {
    "squared": [1, 2, 3, 4],
    "logistic": list("abba"),
    "sigmoid": [True, False, False, True],
    "softmax": [0, 1, 2, 1],
}
CONSTANTS = {"lipschitz": 2, "gap": 3, "sigma": 1, "dim": 10}


def public_names(module):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


def objects():
    """An object of each public class that needs no optional package, and the names themselves."""
    models = {loss: problems.LinearModel(X, y, loss=loss) for loss, y in LABELS.items()}
    history = disfom.History(models["logistic"])
    settings = {"step": disfom.Euclidean(0.5), "max_iter": 2, "rng": 0, "callback": history}
    region = Simplex(2) & L1Ball(3, weights=[1, 2, 0]) & Polyhedron(X, upper=9) & Box(0, 1)
    return models | {
        "result": disfom.minimize(models["logistic"], models["logistic"].x0, **settings),
        "history": history,
        "sparse model": problems.LinearModel(scipy.sparse.csr_array(X), X[:, 0], loss="squared"),
        "finite sum": problems.FiniteSum(functools.partial(np.subtract), 3),
        "quadratic": problems.NonconvexQuadratic(3, rng=0),
        "region": region,
        "info": prox.l1_ball([3, 1, 0], 1, center=0.5, constraint=region, return_info=True)[1],
        "steps": [
            disfom.Adaptive(selectivity=0.5),
            disfom.DualAveraging(0.1, 0.2),
            disfom.L1Squared(0.1),
            disfom.L1TrustRegion(0.1, 0.2),
            disfom.Mirror(0.1),
        ],
        "estimators": [disfom.Minibatch(3), disfom.Spider(10, 100, 9)],
        "plan": theory.plan("l1_squared", "spider", epsilon=0.5, **CONSTANTS),
        "diminishing": theory.diminishing("l1_squared", max_iter=9, first_size=2, **CONSTANTS),
        "errors": [disfom.InfeasibleError(1), disfom.SolverError(2), disfom.ConvergenceWarning(3)],
        "names": [public_names(m) for m in (disfom, prox, problems, theory, interop)],
    }


def retired_objects():
    """Only a release before 0.5 can build these."""
    return {"copt": interop.copt_prox(1, center=[1, 0, 0], constraint=Box(0, 2))}


def stream():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((3000, 30)) * (rng.random((3000, 30)) < 0.5)
    return table, table[:, 0] - table[:, 1] / 2 + 2 + 0.3 * rng.standard_normal(3000)


def streaming_estimators():
    """They have seen the first 2,000 rows of the stream."""
    from disfom.sklearn import DISFOMClassifier, DISFOMRegressor

    table, y = stream()
    regressor, classifier = DISFOMRegressor(random_state=0), DISFOMClassifier(random_state=0)
    for rows in np.split(np.arange(2000), 40):
        regressor.partial_fit(table[rows], y[rows])
        classifier.partial_fit(table[rows], np.digitize(y[rows], [1.5, 2.5]), classes=[0, 1, 2])
    return {
        "regressor": regressor,
        "classifier": classifier,
        "predictions": regressor.predict(table[-50:]),
        "probabilities": classifier.predict_proba(table[-50:]),
    }


def regression(kind):
    """A model and its optimiser, with a set that couples the weights and a box for the bias."""
    import torch

    layer = torch.nn.Linear(40, 1).double()
    for p in layer.parameters():
        torch.nn.init.zeros_(p)
    ball = L1Ball(4, weights=np.linspace(1, 2, 40)) & Box(-2, 2)
    groups = [
        {"params": [layer.weight], "constraint": ball},
        {"params": [layer.bias], "constraint": Box(-2, 2)},
    ]
    optimizer = getattr(importlib.import_module("disfom.torch"), kind)
    return layer, optimizer(groups, 1.0 if kind == "Adaptive" else 0.1)


def train(layer, optimizer, steps, seed):
    """Towards weights of 1, 1, 1, 0, … and a bias of 0.5."""
    import torch

    for batch in np.random.default_rng(seed).standard_normal((steps, 32, 41)):
        batch = torch.from_numpy(batch)
        optimizer.zero_grad()
        errors = layer(batch[:, :40])[:, 0] - batch[:, :3].sum(1) - 0.5 - 0.3 * batch[:, 40]
        errors.square().mean().backward()
        optimizer.step()
    optimizer.zero_grad()
    return torch.nn.utils.parameters_to_vector(layer.parameters()).detach()


def hosted_layers(module, v, t, c, lo, hi, **axis):
    """Each penalty and each field of `disfom::solve`."""
    found = [layer(module, v, t, c, lo, hi, **axis) for layer in RELEASED.values()]
    weights = np.arange(5.0)
    return [*found, module.l1(v, t / 9, center=c, weights=weights, constraint=Simplex(t), **axis)]


def write(folder):
    import torch
    import torch.distributed.checkpoint as checkpoint
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

    import disfom.jax
    import disfom.torch

    def dump(name, value):
        (folder / name).write_bytes(pickle.dumps(value, 4))

    dump("objects-0.3.pickle", objects() | retired_objects())
    dump("names-torch-0.3.pickle", public_names(disfom.torch))
    dump("names-jax-0.3.pickle", public_names(disfom.jax))
    dump("pyproximal-0.3.pickle", interop.pyproximal_operator(1, constraint=Box(0, 2)))
    dump("estimators-2-streaming.pickle", streaming_estimators())

    runs, whole = {}, {}
    for kind in ("Adaptive", "DISFOM"):
        layer, optimizer = whole[kind] = regression(kind)
        train(layer, optimizer, 60, 0)
        runs[kind] = {"model": layer.state_dict(), "optimizer": optimizer.state_dict()}
    torch.save(runs, folder / "format-3-running.pt")
    dump("format-3-optimizers.pickle", whole)
    for name, flat in (("checkpoint", False), ("flat-checkpoint", True)):
        options = StateDictOptions(flatten_optimizer_state_dict=flat)
        state = {k: get_optimizer_state_dict(*run, options=options) for k, run in whole.items()}
        checkpoint.save(state, checkpoint_id=f"{folder.name}/format-3-{name}")

    class Model(torch.nn.Module):
        def forward(self, *arguments):
            return torch.stack(hosted_layers(disfom.torch, *arguments, dim=-1))

    arguments = tuple(map(torch.tensor, ARGUMENTS))
    program = torch.export.export(Model(), arguments)
    for name, graph in (("exported", program), ("decomposed", program.run_decompositions())):
        for node in graph.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds the paths of the machine
        torch.export.save(graph, folder / f"graph-1-{name}.pt2")
    torch.jit.save(torch.jit.trace(Model(), arguments, check_trace=False), traced := io.BytesIO())
    with (
        zipfile.ZipFile(traced) as source,
        zipfile.ZipFile(folder / "graph-1-traced.pt", "w") as target,
    ):
        for name in source.namelist():
            if not name.endswith(".debug_pkl"):  # so do these
                target.writestr(name, source.read(name))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
