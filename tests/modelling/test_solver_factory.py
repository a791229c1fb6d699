"""SolverFactory("bcdse.ipopt") on models that have nothing to do with feeders, in both builds."""

import pyomo.environ as pyo
import pytest

import bcdse_opt as bo
from bcdse_opt import modelling  # noqa: F401
from bcdse_opt.solvers import ipopt_builds


@pytest.fixture(params=["cyipopt", "casadi"])
def ipopt(request, monkeypatch):
    if request.param == "casadi":
        monkeypatch.setattr(ipopt_builds, "cyipopt", None)
    elif ipopt_builds.cyipopt is None:
        pytest.skip("cyipopt is not installed")
    return pyo.SolverFactory("bcdse.ipopt")


def problem_71(sign=1):
    """Of Hock and Schittkowski's collection."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.least, m.radius = (pyo.Param(initialize=k, mutable=True) for k in (25, 40))
    m.product = pyo.Constraint(expr=pyo.prod(x.values()) >= m.least)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == m.radius)
    m.cost = pyo.Objective(expr=sign * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sign)
    m.dual, m.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("sign", [1, -1])
def test_the_published_optimum_with_duals_that_are_its_slopes(ipopt, sign):
    m = problem_71(sign)
    pyo.assert_optimal_termination(ipopt.solve(m))
    assert [x.value for x in m.x.values()] == pytest.approx([1, 4.743, 3.82115, 1.379408], 1e-5)
    assert (best := m.cost()) == pytest.approx(sign * 17.0140173)
    for dual, raise_it in (
        (m.dual[m.product], lambda m: m.least.set_value(25.001)),
        (m.dual[m.sphere], lambda m: m.radius.set_value(40.001)),
        (m.ipopt_zL_out[m.x[0]], lambda m: m.x[0].setlb(1.001)),
    ):
        raise_it(moved := problem_71(sign))
        ipopt.solve(moved)
        assert (moved.cost() - best) / 0.001 == pytest.approx(dual, rel=2e-3)


def test_a_solution_can_be_loaded_later(ipopt):
    m, now = problem_71(), problem_71()
    results = ipopt.solve(m, load_solutions=False)
    assert m.x[1].value == 5
    m.solutions.load_from(results)
    ipopt.solve(now)
    assert (m.cost(), m.dual[m.sphere]) == (now.cost(), now.dual[now.sphere])


def test_endings_have_pyomos_names(ipopt):
    m = problem_71()
    assert ipopt.solve(m, options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    m.radius = 2
    assert ipopt.solve(m).solver.termination_condition == "infeasible"
    m.x.fix(1)
    assert ipopt.solve(m).solver.termination_condition == "infeasible"


def test_a_block_with_no_objective_and_a_model_with_no_constraint(ipopt):
    m = pyo.ConcreteModel()
    m.x, m.unused, m.part = pyo.Var(initialize=1), pyo.Var(), pyo.Block()
    m.part.root = pyo.Constraint(expr=pyo.exp(m.x) == 2)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    ipopt.solve(m.part)
    assert m.x.value == pytest.approx(0.693147, 1e-5)
    m.part.deactivate()
    ipopt.solve(m)
    assert (m.x.value, m.unused.value) == (pytest.approx(3), None)


@pytest.mark.parametrize("fixed", [True, False])
def test_conditions_have_the_value_that_pyomo_gives_them(ipopt, fixed):
    m = pyo.ConcreteModel()
    m.k, m.y = pyo.Var(initialize=0, bounds=(0, 0)), pyo.Var(range(6))
    m.k.fixed = fixed
    tests = [m.k > 0, m.k >= 0, m.k < 0, m.k == 0]
    tests += [pyo.inequality(0, m.k, 1, strict=strict) for strict in (True, False)]
    m.c = pyo.Constraint(range(6), rule=lambda m, j: m.y[j] == pyo.Expr_if(tests[j], 2, 1))
    ipopt.solve(m)
    assert [y.value for y in m.y.values()] == pytest.approx([1, 2, 1, 2, 1, 2])


def test_options_and_the_log(ipopt, capfd, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    assert pyo.check_optimal_termination(ipopt.solve(problem_71()))
    assert "ipopt.opt in the working folder is not read" in caplog.text
    assert "EXIT" not in capfd.readouterr().out
    ipopt.options["option_file_name"] = "ipopt.opt"
    assert ipopt.solve(problem_71(), tee=True, options={"dual_inf_tol": 2}).solver.iterations == 1
    assert "EXIT: Maximum Number of Iterations" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tole", 1e-3),
        ("tol", -1.0),
        ("tol", "x"),
        ("linear_solver", "x"),
        ("option_file_name", "x"),
    ],
)
def test_a_bad_option_is_named(ipopt, name, value):
    with pytest.raises(bo.InputError, match=f"{name}=|option file x"):
        ipopt.solve(problem_71(), options={name: value})


def test_what_is_not_smooth_is_refused(ipopt):
    m = problem_71()
    m.x[2].domain = pyo.Integers
    with pytest.raises(bo.InputError, match=r"x\[2\] must be continuous"):
        ipopt.solve(m)
