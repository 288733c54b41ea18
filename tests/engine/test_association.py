"""The interface of the third equation, tried with kinds that are made up for the purpose."""

import numpy as np
from numpy.testing import assert_allclose

import gee3
from gee3._engine import problem
from gee3._engine.equations.fitted import mean_rows
from gee3._engine.estimators.base import Estimator
from gee3._engine.solve.step import scoring_step


class Fading(Estimator):
    """A correlation that shrinks with the average mean."""

    uses_mean = True

    def evaluate(self, batch, state):
        factor = 1 / (1 + mean_rows(batch, state.mean).mu(batch.endog).mean() ** 2)
        rho, jacobian = super().evaluate(batch, state)
        return rho * factor, jacobian * factor


class Together(Estimator):
    steps_together = True

    def step(self, sums, state, equations, exact):
        steps = {name: scoring_step(sums, state, name) for name in equations}
        for name, step in steps.items():
            state = state.moved(name, step.state[name])
        return {name: step._replace(state=state) for name, step in steps.items()}


def test_correlations_that_depend_on_the_mean_are_never_stale(simulate_visits, monkeypatch):
    data = simulate_visits(3)
    data["y"] += 1
    monkeypatch.setattr(problem, "estimator_of", lambda design: Fading())
    results = gee3.gee("y ~ x", "id", data, cov_struct=gee3.cov_struct.Exchangeable(0.8)).fit(
        ctol=1e-11, start_params=[9.0, 0.0]
    )
    # The coefficient of the correlation never moves, so only the mean can refresh the memo.
    rho = 0.8 / (1 + results.fittedvalues.mean() ** 2)
    inverse = np.kron(np.eye(60), np.linalg.inv(rho + (1 - rho) * np.eye(5)))
    exog = results.model.exog
    expected = np.linalg.solve(exog.T @ inverse @ exog, exog.T @ inverse @ data["y"].to_numpy())
    assert_allclose(results.params, expected, rtol=1e-8)


def test_one_step_for_the_scale_and_correlation_reaches_the_same_root(simulate_visits, monkeypatch):
    def params():
        model = gee3.gee("y ~ x", "id", simulate_visits(3), scale_formula="~ z", cov_struct="ar1")
        return model.fit(ctol=1e-10).joint_results.params

    expected = params()
    monkeypatch.setattr(problem, "estimator_of", lambda design: Together())
    assert_allclose(params(), expected, rtol=1e-7)
