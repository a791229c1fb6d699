"""Both providers' derivatives against central differences, away from any solution."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import simulated, table
from scipy import sparse

import bcdse_opt as bo
from bcdse_opt.backends.direct import DirectBackend
from bcdse_opt.io.meters.any_format import load_table
from bcdse_opt.options import Options
from bcdse_opt.problem.preparer import Preparer
from bcdse_opt.solvers.nlp import Nlp

STEP = 1e-6


@pytest.fixture(scope="module")
def case():
    """The demo feeder, with every kind of reading."""
    network, meters, _ = simulated("demo")
    line = f"line.{network.lines[0].name}"
    kinds = {"v_angle": 5.0, "i": 90.0, "i_angle": -40.0, "s": 900.0, "pf": 0.9}
    more = table(
        *[(kind, line, "a", value, 0.02 * abs(value)) for kind, value in kinds.items()],
        ("v", line, "bc", 12_400.0, 30.0),
        ("pf", line, "", -0.99, 0.01),
    )
    return network, pd.concat([meters, more.assign(id="x" + more.id)], ignore_index=True)


def along(function, x, direction):
    return (function(x + STEP * direction) - function(x - STEP * direction)) / (2 * STEP)


def assert_rows_agree(matrix, direction, differences):
    size = abs(matrix) @ np.abs(direction)
    assert (np.abs(matrix @ direction - differences) <= 1e-6 * size + 1e-8).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_pyomo_model_with_edits(case, seed):
    model = bo.build_model(*case)
    node, load, tap = (next(iter(s)) for s in (model.nodes, model.devices, model.taps))
    model.tap[tap].fix(3)
    model.a = pyo.Constraint(expr=pyo.log(model.v_pu[node]) * pyo.exp(model.p_kw[load] / 900) <= 1)
    model.b = pyo.Constraint(expr=pyo.tanh(model.tap[tap] / 9) + model.vr[node] ** 3 == 1)
    model.objective.expr += sum(pyo.log(1 + r**2) for r in model.residual.values())
    nlp, rng = (
        Nlp(model, movable=model.component_data_objects(pyo.Var)),
        np.random.default_rng(seed),
    )
    x = np.array([v.value for v in nlp.variables]) + rng.normal(0, 0.01, len(nlp.variables))
    direction, multipliers = rng.normal(size=len(x)), rng.normal(size=len(nlp.lower))

    for variable, value in zip(nlp.variables, x, strict=True):
        variable.set_value(value)
    bodies = [pyo.value(c.body) for c in nlp.constraints] + [pyo.value(model.objective)]
    np.testing.assert_allclose(nlp.values(x), bodies, rtol=1e-9, atol=1e-9)

    def jacobian(x):
        return sparse.csr_array((nlp.jacobian(x), nlp.jacobian_pattern), (len(bodies), len(x)))

    assert_rows_agree(jacobian(x), direction, along(nlp.values, x, direction))
    half = sparse.csr_array((nlp.hessian(x, multipliers), nlp.hessian_pattern), (len(x), len(x)))
    hessian = half + half.T - sparse.diags_array(half.diagonal())
    differences = along(lambda x: multipliers @ jacobian(x), x, direction)
    np.testing.assert_allclose(hessian @ direction, differences, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_direct_problem(case, seed):
    network, meters = case
    snapshot = Preparer(network, Options()).prepare(load_table(meters))
    backend = DirectBackend(snapshot.structure)
    rng, start = np.random.default_rng(seed), backend.at_start(snapshot).state.view(float)
    free = backend.scale > 0
    x, direction = (
        start + rng.normal(0, 0.01, len(start)) * free,
        rng.normal(size=len(start)) * free,
    )
    values = backend.evaluate(x).jacobian.copy()
    (row, column), n = backend.augmented._entries, len(x)
    places = row - n, column
    rows = np.flatnonzero(backend.active[: backend.first_across])
    jacobian = sparse.csr_array((values, places), (len(backend.active), n))[rows]
    assert_rows_agree(
        jacobian, direction, along(lambda x: backend.evaluate(x).rows[rows], x, direction)
    )
