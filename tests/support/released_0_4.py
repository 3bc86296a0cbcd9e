"""What users stored with release 0.4, in tests/stored/.

`python tests/support/released_0_4.py FOLDER` wrote those files, under that release. FOLDER is a
relative path, since a distributed checkpoint records it.
"""

import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import released
import scipy.sparse
from learnable import ARGUMENTS, LAYERS, RELEASED, WEIGHTS, A

import disfom
from disfom import Box, L1Ball, L2Ball, Partition, Polyhedron, Simplex, interop, problems, prox

PLAIN_LAYERS = (
    *("box", "simplex", "capped", "ball", "l2 ball", "l1", "l1_squared", "l1_ball"),
    *("l2 ball and box", "l2 ball and simplex", "l2 ball and a radius", *RELEASED),
)
# The matrix of a polyhedron comes last, so that it has a gradient too.
GRAPH_ARGUMENTS = (*ARGUMENTS, A)


def partitions():
    """Each way to build one. Those with labels put positions 0 and 3 in one part."""
    return {
        "labels": Partition([1, 0, 0, 1]),
        "whole floats": Partition(np.array([1.0, 0, 0, 1])),
        "booleans": Partition([True, False, False, True]),
        "labels and count": Partition(np.int8([2, 0, 0, 2]), count=4),
        "offsets": Partition(offsets=[0, 1, 4]),
        "offsets and count": Partition(offsets=[0, 1, 1, 4], count=3),
    }


def objects():
    """The objects that need no optional package, beyond those that release 0.3 had too."""
    fit = problems.LinearModel(np.eye(3), [3, -1, 0.25], loss="squared")
    batch, rows = [[3, 4, 0], [0, 0, 9]], Polyhedron(scipy.sparse.csr_array(released.X), upper=9)
    return {
        "l2 ball": L2Ball(5, [0, 1]),
        "sets": [Box(0, 1), L1Ball(1, [0, 1]), Simplex(2), rows, L2Ball(1) & Box(0)],
        "l2 info": prox.l1_squared(batch, 0, constraint=L2Ball(1), axis=1, return_info=True)[1],
        "more steps": [
            disfom.Accelerated(),
            disfom.Euclidean(0.1),
            disfom.L1Squared(disfom.theory.PowerDecay(1, 0.5), rho=3),
            disfom.L1TrustRegion(0.5, disfom.theory.PowerDecay(2, 1)),
        ],
        "more estimators": [disfom.FullBatch(), disfom.Minibatch(disfom.theory.LinearGrowth(2.5))],
        "smooth": problems.Smooth(np.sum, np.ones_like),
        "lasso": disfom.minimize(fit, fit.x0, l1=1 / 6, tol=1e-10),
    }


def adapters(adapt, retired):
    """`adapt` is `to_copt` or `to_pyproximal`, and `retired` is its twin for `l1_squared` alone."""
    return {
        "l1": adapt(prox.l1, [1, 2], shape=(2, 2), axis=1, center=1, weights=[1, 0], workers=2),
        "l1_squared": adapt(prox.l1_squared, rho=1, constraint=Box(-1, 2)),
        "l1_ball": adapt(prox.l1_ball, [1, 2], segments=Partition([0, 1, 0, 1])),
        "linf": adapt(prox.linf, 2, shape=4),
        "project": adapt(prox.project, Simplex() & Box(0, 0.75), shape=(2, 2), axis=0),
        "groups": adapt(prox.l1, 2.5, groups=[0, 0, 1, 1]),
        "group_axis": adapt(prox.l1, 2.5, shape=(2, 2), group_axis=1),
        "retired": retired(1, center=[1, 0, 0, 0], constraint=Box(-1, 2)),
        "retired, rho alone": retired(0.5),
        "retired, a set alone": retired(constraint=Simplex()),
    }


def half_run(size=1.0):
    """A model with both half dtypes, and its optimiser. The stored one has size 1."""
    import torch

    from disfom.torch import DISFOM

    layer = torch.nn.Module()
    layer.first = torch.nn.Parameter(torch.linspace(-1, 1, 6).view(2, 3).bfloat16())
    layer.second = torch.nn.Parameter(torch.linspace(0.5, 1, 4).half())
    groups = [
        {"params": [layer.first], "constraint": Box(-size, np.full(6, 2 * size))},
        {"params": [layer.second], "radius": 0.01 * size},
    ]
    return layer, DISFOM(groups, 0.03 * size, rho=0.5 * size, weight_decay=0.25 * size)


def half_step(layer, optimizer, k):
    """Takes step k, whose gradients the half dtypes hold exactly, and returns the masters."""
    import torch

    for p in layer.parameters():
        p.grad = ((torch.arange(p.numel()) * 3 + k) % 7 - 3).view(p.shape).to(p.dtype) / 4
    optimizer.step()
    optimizer.zero_grad()
    return [optimizer.state[p]["master"].clone() for p in layer.parameters()]


def graph_layers(module, v, t, c, lo, hi, matrix):
    """Each operator and each field of `disfom::solve_problem`. `module` may be `prox`."""
    k = {"axis": -1} if module is prox else {"dim": -1, "method": "kernel"}
    metric, parts = WEIGHTS + 0.5, Partition([1, 0, 1, 1, 0])
    return [
        *(LAYERS[name](module, v, t, c, lo, hi, **k) for name in PLAIN_LAYERS),
        module.linf(v, t, **k),
        module.project(v, Simplex(), **k) if module is prox else module.sparsemax(v, **k),
        module.project(v, Polyhedron(matrix, -0.2, 0.3), **k),
        module.l1_squared(v, t, center=c, metric=metric, constraint=Box(-hi, hi), **k),
        module.project(v, Simplex(t), metric=metric, **k),
        module.project(v, Simplex(t[:, None]) & Box(0, 2 * hi), segments=parts, **k),
        module.l1_ball(v, t[:, None] / 2, center=c, segments=Partition(offsets=[0, 2, 5]), **k),
        module.l1(v, t / 2, groups=parts, **k),
    ]


def write_graphs(folder):
    import torch

    import disfom.torch

    class Model(torch.nn.Module):
        def forward(self, v, t, c, lo, hi, matrix):
            return torch.stack(graph_layers(disfom.torch, v, t, c, lo, hi, matrix))

    def store(name, save, graph):
        """Compresses the archive, and leaves out the records that hold the paths of the machine."""
        save(graph, file := io.BytesIO())
        with (
            zipfile.ZipFile(file) as source,
            zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as target,
        ):
            for record in source.namelist():
                if not record.endswith(".debug_pkl"):
                    target.writestr(record, source.read(record))

    arguments = tuple(map(torch.tensor, GRAPH_ARGUMENTS))
    program = torch.export.export(Model(), arguments)
    for name, graph in (("exported", program), ("decomposed", program.run_decompositions())):
        for node in graph.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds such paths too.
        store(f"graph-2-{name}.pt2", torch.export.save, graph)
    traced = torch.jit.trace(Model(), arguments, check_trace=False)
    store("graph-2-traced.pt", torch.jit.save, traced)


def write_half_run(folder):
    import torch
    import torch.distributed.checkpoint as checkpoint
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

    layer, optimizer = run = half_run()
    for k in range(5):
        half_step(*run, k)
    for name, flat in (("checkpoint", False), ("flat-checkpoint", True)):
        options = StateDictOptions(flatten_optimizer_state_dict=flat)
        state = {"optimizer": get_optimizer_state_dict(*run, options=options)}
        checkpoint.save(state, checkpoint_id=f"{folder}/format-4-half-{name}")
    (folder / "format-4-half.pickle").write_bytes(frozen := pickle.dumps(run, 4))
    stored = {"model": layer.state_dict(), "optimizer": optimizer.state_dict()}
    torch.save(stored | {"next": half_step(*pickle.loads(frozen), 5)}, folder / "format-4-half.pt")


def write(folder):
    import disfom.jax
    import disfom.sklearn
    import disfom.torch

    def dump(name, value):
        (folder / name).write_bytes(pickle.dumps(value, 4))

    dump("objects-0.4.pickle", released.objects() | released.retired_objects() | objects())
    dump("partitions-0.4.pickle", partitions())
    dump("copt-0.4.pickle", adapters(interop.to_copt, interop.copt_prox))
    operators = adapters(interop.to_pyproximal, interop.pyproximal_operator)
    for operator in operators.values():
        operator.sigmame = 0.5  # PyProximal's own attributes are stored too.
    dump("pyproximal-0.4.pickle", operators)
    for name in ("torch", "jax", "sklearn"):
        dump(f"names-{name}-0.4.pickle", released.public_names(getattr(disfom, name)))

    runs = {}
    for kind in ("Adaptive", "DISFOM"):
        released.train(*(run := released.regression(kind)), 60, 0)
        runs[kind] = run, released.train(*pickle.loads(pickle.dumps(run)), 1, 1)
    dump("format-4-optimizers.pickle", runs)
    write_half_run(folder)
    write_graphs(folder)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
