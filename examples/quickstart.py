"""Median regression with an l1 penalty on real, unscaled data, solved by PDHOMOTOPY, SCS and ECOS.

The diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004) comes with scikit-learn: ten measurements of 442
patients, and how far the disease had progressed a year later.
"""

import cvxpy as cp
from sklearn.datasets import load_diabetes

import cvxpd

data = load_diabetes(scaled=False)
weights, intercept = cp.Variable(len(data.feature_names), name="weights"), cp.Variable(name="intercept")
errors = data.data @ weights + intercept - data.target
problem = cp.Problem(cp.Minimize(cp.mean(cp.abs(errors)) + 0.2 * cp.norm1(weights)))

problem.solve(solver="PDHOMOTOPY")

print(f"{problem.status}, with value {problem.value:.4f}, by {problem.solver_stats.extra_stats.method}")
print(", ".join(f"{name} {weight:.2f}" for name, weight in zip(data.feature_names, weights.value)), end="\n\n")
print(cvxpd.explain(problem), end="\n\n")
print(cvxpd.compare(problem, solvers=["PDHOMOTOPY", "SCS", "ECOS"]))
