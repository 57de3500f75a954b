"""A use of each of CVXPY's atoms, and of each of its variants."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.affine_atom import AffAtom

rng = np.random.default_rng(0)
W, B, C, D = (rng.normal(size=shape) for shape in [(3, 4), (4, 2), (2, 3), (2, 4, 2)])
w = np.array([0.5, 1.0, 2.0, 1.5])
F = rng.normal(size=(4, 4))
Q = F @ F.T / 4 + 0.1 * np.eye(4)
BANDED = sp.diags_array([[-1.0] * 3, [2.5] * 4, [-1.0] * 3], offsets=[-1, 0, 1])
VECTOR, MATRIX, CUBE, SQUARE = (4,), (3, 4), (2, 3, 4), (4, 4)


def sym(X):
    return (X + X.T) / 2


def definite(X):
    return sym(X) + 2 * np.eye(4)


def density(X):
    return sym(X)[:2, :2] / 4 + 0.3 * np.eye(2)


class Reversed(AffAtom):
    """An affine atom as a user would define it."""

    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        return values[0][::-1]

    def graph_implementation(self, arg_objs, shape, data=None):
        return cp.lin_ops.lin_utils.index(arg_objs[0], shape, (slice(shape[0] - 1, -1, -1),)), []


def over_ball(x):
    y = cp.Variable(4)
    return cp.suppfunc(y, [cp.norm(y - w / 4) <= 1, y[0] <= 0.5])(x)


def over_spectraplex(X):
    Y = cp.Variable((4, 4))
    return cp.suppfunc(Y, [Y >> 0, Y == Y.T, cp.trace(Y) == 1])(X)


def distance_to_box(x):
    y = cp.Variable(4)
    inner = cp.Problem(cp.Minimize(cp.norm1(x - y) + cp.norm(y)), [y <= 0.5])
    return cp.transforms.partial_optimize.partial_optimize(inner, opt_vars=[y], solver=cp.CLARABEL)


def in_perspective(function):
    def build(x):
        s = cp.Variable(nonneg=True)
        expression = cp.perspective(function(x), s)
        return expression + (1 if expression.is_convex() else -1) * cp.square(s - 2)

    return build


def along_axes(name, function, cube=True):
    """Every way to reduce a matrix, and some ways to reduce a three-dimensional array."""
    ways = [(MATRIX, None, False), (MATRIX, 0, False), (MATRIX, 1, True), (MATRIX, -1, False)]
    ways += [(CUBE, 1, False), (CUBE, (0, 2), True)] * cube
    return {
        f"{name} {shape} axis={axis}": (shape, lambda X, a=axis, k=keepdims: function(X, axis=a, keepdims=k))
        for shape, axis, keepdims in ways
    }


#: Each entry is the shape of a variable, whose entries are near one, and a function of it.
AFFINE = {
    "broadcast sum": (VECTOR, lambda x: x + W - x[0]),
    "multiply": (VECTOR, lambda x: cp.multiply(W, x)),
    "divide": (MATRIX, lambda X: X / w),
    "matmul": (MATRIX, lambda X: C @ X @ B),
    "matmul by vectors": (MATRIX, lambda X: w[:3] @ X @ w),
    "matmul sparse": (SQUARE, lambda X: BANDED @ X @ BANDED),
    "matmul batched right": (CUBE, lambda X: X @ D),
    "matmul batched left": (CUBE, lambda X: C @ X),
    "einsum": (CUBE, lambda X: cp.einsum("ijk,ikl->jl", X, D)),
    "outer": (VECTOR, lambda x: cp.outer(x, w)),
    "vdot": (MATRIX, lambda X: cp.vdot(W, X)),
    "trace": (SQUARE, lambda X: cp.trace(X) + cp.trace(F @ X)),
    "kron left": (MATRIX, lambda X: cp.kron(C, X)),
    "kron right": (MATRIX, lambda X: cp.kron(X, C)),
    "conv": (VECTOR, lambda x: cp.conv(w[:3], x)),
    "convolve": (VECTOR, lambda x: cp.convolve(w[:3], x)),
    "convolve long": (VECTOR, lambda x: cp.convolve(np.cos(np.arange(120)) / 8, x)),
    "cumsum": (VECTOR, cp.cumsum),
    "cumsum rows": (MATRIX, lambda X: cp.cumsum(X, axis=1)),
    "cumsum flat": (MATRIX, lambda X: cp.cumsum(X, axis=None)),
    "cumsum cube": (CUBE, lambda X: cp.cumsum(X, axis=-2)),
    "diff": (MATRIX, lambda X: cp.diff(X, 2, axis=1)),
    "slices": (CUBE, lambda X: X[1, ::-1, 1::2]),
    "fancy index": (MATRIX, lambda X: X[[0, 2, 2], [1, 1, 3]]),
    "mask": (MATRIX, lambda X: X[W > 0]),
    "new axis": (VECTOR, lambda x: x[:, None]),
    "reshape C": (CUBE, lambda X: cp.reshape(X, (4, 6), order="C")),
    "reshape F": (CUBE, lambda X: cp.reshape(X, (4, 6), order="F")),
    "transpose": (CUBE, lambda X: cp.transpose(X, (2, 0, 1))),
    "moveaxis": (CUBE, lambda X: cp.moveaxis(X, [0], [2])),
    "upper_tri": (SQUARE, lambda X: cp.vec(cp.upper_tri(X), order="F")),
    "vec_to_upper_tri": (VECTOR, lambda x: cp.vec_to_upper_tri(x[:3])),
    "diagonal": (SQUARE, lambda X: cp.diag(X, -1)),
    "diagonal matrix": (VECTOR, lambda x: cp.diag(x + 1, 1)),
    "promote": (VECTOR, lambda x: cp.promote(x[1], (2, 2))),
    "broadcast_to": (VECTOR, lambda x: cp.broadcast_to(x, CUBE)),
    "hstack": (VECTOR, lambda x: cp.hstack([x, 1, x[0] + x[1], w])),
    "vstack": (MATRIX, lambda X: cp.vstack([X, w, X[0] - X[1]])),
    "bmat": (MATRIX, lambda X: cp.bmat([[X, np.eye(3)], [F, X.T]])),
    "concatenate": (CUBE, lambda X: cp.concatenate([X, 2 * X[:, :1]], axis=1)),
    "concatenate flat": (MATRIX, lambda X: cp.concatenate([X, 2 * X.T], axis=None)),
    "stack": (VECTOR, lambda x: cp.stack([x, w], axis=1)),
    "partial_trace": (SQUARE, lambda X: cp.partial_trace(X, (2, 2), 1)),
    "partial_transpose": (SQUARE, lambda X: cp.partial_transpose(X, (2, 2), 0)),
    "real parts": (VECTOR, lambda x: cp.real(cp.conj(x * (1 + 2j))) + cp.imag(x * 3j) + cp.real(x) + cp.imag(x)),
    "sign wraps": (VECTOR, lambda x: wraps.nonneg_wrap(x) - wraps.nonpos_wrap(-x)),
    "definite wraps": (SQUARE, lambda X: wraps.psd_wrap(X) - wraps.nsd_wrap(-X)),
    "symmetry wraps": (SQUARE, lambda X: cp.symmetric_wrap(X) + cp.hermitian_wrap(X) + cp.skew_symmetric_wrap(X)),
    "user's own": (VECTOR, lambda x: Reversed(2 * x + w)),
    **along_axes("sum", cp.sum),
    **along_axes("mean", cp.mean, cube=False),
}

#: These never use CVXPY's cone rules.
STRUCTURED = {
    "abs": (CUBE, lambda X: cp.abs(X - 1)),
    "square": (VECTOR, lambda x: cp.square(W @ x)),
    "quad_form": (VECTOR, lambda x: cp.quad_form(x - w, Q)),
    "quad_form concave": (VECTOR, lambda x: cp.quad_form(x, -Q)),
    "quad_form singular": (VECTOR, lambda x: cp.quad_form(x, W.T @ W)),
    "quad_form sparse": (VECTOR, lambda x: cp.quad_form(F @ x, BANDED)),
    "quad_form diagonal": (VECTOR, lambda x: cp.quad_form(x, np.diag(w))),
    "quad_form in the matrix": (SQUARE, lambda X: cp.quad_form(w, X)),
    "quad_over_lin by a constant": (MATRIX, lambda X: cp.quad_over_lin(X, 3)),
    "huber": (MATRIX, lambda X: cp.huber(X - W, 0.7)),
    "pos": (VECTOR, lambda x: cp.pos(W @ x)),
    "neg": (MATRIX, lambda X: cp.neg(X - 1)),
    "scalene": (VECTOR, lambda x: cp.scalene(x - 1, 2, 3)),
    "maximum": (VECTOR, lambda x: cp.maximum(x, W, 2 * x[0] - 1)),
    "minimum": (VECTOR, lambda x: cp.minimum(x, w)),
    "ptp": (MATRIX, lambda X: cp.ptp(X, axis=0)),
    "tv": (VECTOR, cp.tv),
    "tv of an image": (MATRIX, lambda X: cp.tv(X, X + W)),
    "mixed_norm": (MATRIX, lambda X: cp.mixed_norm(X, 2, 1)),
    "frobenius": (MATRIX, lambda X: cp.norm(X - W, "fro")),
    "matrix 1-norm": (MATRIX, lambda X: cp.norm(X, 1)),
    "std": (MATRIX, lambda X: cp.std(X, axis=0)),
    "var": (VECTOR, cp.var),
    "logistic": (VECTOR, lambda x: cp.logistic(W @ x)),
    "exp": (MATRIX, lambda X: cp.exp(X / 2)),
    "log": (VECTOR, lambda x: cp.log(np.abs(W) @ x)),
    "log1p": (VECTOR, cp.log1p),
    "entr": (MATRIX, cp.entr),
    "kl_div": (MATRIX, lambda X: cp.kl_div(X[:2], X[1:] + 1)),
    "kl_div from a constant": (VECTOR, lambda x: cp.kl_div(w, x)),
    "rel_entr": (VECTOR, lambda x: cp.rel_entr(x[1:], x[0])),
    "rel_entr to a constant": (VECTOR, lambda x: cp.rel_entr(x, w)),
    "loggamma": (VECTOR, lambda x: cp.loggamma(x + 2)),
    "log_normcdf": (VECTOR, cp.log_normcdf),
    "sqrt": (VECTOR, cp.sqrt),
    "inv_pos": (VECTOR, cp.inv_pos),
    **{f"power {p}": (VECTOR, lambda x, p=p: cp.power(x, p)) for p in (-1.5, 0, 0.3, 1, 1.5, 3, 4)},
    "exact power": (VECTOR, lambda x: cp.power(x, 1.7, approx=False)),
    "power of abs": (VECTOR, lambda x: cp.abs(x - w) ** 3),
    "normNuc": (MATRIX, lambda X: cp.normNuc(X + W)),
    "log_det": (SQUARE, lambda X: cp.log_det(definite(X))),
    "norm of pos": (VECTOR, lambda x: cp.norm(cp.pos(x - w / 2))),
    "square of a norm": (VECTOR, lambda x: cp.square(cp.norm1(x) / 3)),
    "square of neg": (MATRIX, lambda X: cp.sum_squares(cp.multiply(W**2, cp.neg(X - 1.2)))),
    "exp of a square": (VECTOR, lambda x: cp.exp(cp.sum_squares(x) / 4)),
    "log of a minimum": (VECTOR, lambda x: cp.log(cp.minimum(cp.sqrt(x), w))),
    "max of convex terms": (VECTOR, lambda x: cp.maximum(cp.quad_form(x, Q), cp.norm1(x), cp.exp(x[0]))),
    "cumsum of abs": (VECTOR, lambda x: cp.cumsum(cp.abs(x - w))),
    "matrix of logs": (VECTOR, lambda x: np.abs(W) @ cp.log(x)),
    "indicator": (VECTOR, lambda x: cp.norm1(x) + cp.transforms.indicator([x[0] >= x[1] + 0.3])),
    **along_axes("norm1", cp.norm1, cube=False),
    "norm1 of a cube": (CUBE, lambda X: cp.norm1(X, axis=1)),
    **along_axes("norm2", lambda X, **how: cp.pnorm(X, 2, **how), cube=False),
    **{f"pnorm {p}": (VECTOR, lambda x, p=p: cp.pnorm(x, p)) for p in (1.5, 3)},
    "exact pnorm": (VECTOR, lambda x: cp.pnorm(x - w, 2.7, approx=False)),
    **along_axes("norm_inf", cp.norm_inf, cube=False),
    **along_axes("sum_squares", cp.sum_squares),
    **along_axes("max", cp.max),
    **along_axes("min", cp.min),
    **along_axes("log_sum_exp", cp.log_sum_exp),
}

OTHERS = {
    **{f"pnorm {p}": (VECTOR, lambda x, p=p: cp.pnorm(x, p)) for p in (-1, 0.5)},
    "long geo_mean": (VECTOR, lambda x: cp.geo_mean(cp.hstack([x, 2 * x, x + 1]), range(1, 13))),
    "geo_mean": (VECTOR, cp.geo_mean),
    "geo_mean weighted": (VECTOR, lambda x: cp.geo_mean(x, [1, 0, 2, 3])),
    "exact geo_mean": (VECTOR, lambda x: cp.geo_mean(x, w, approx=False)),
    "geo_mean along an axis": (MATRIX, lambda X: cp.geo_mean(X, axis=0)),
    "geo_mean of roots": (VECTOR, lambda x: cp.geo_mean(cp.sqrt(x))),
    "harmonic_mean": (VECTOR, cp.harmonic_mean),
    "inv_prod": (VECTOR, cp.inv_prod),
    "quad_over_lin": (VECTOR, lambda x: cp.quad_over_lin(x[1:], x[0])),
    "quad_over_lin along an axis": (MATRIX, lambda X: cp.quad_over_lin(X[1:], X[0, 0], axis=1)),
    "xexp": (VECTOR, lambda x: cp.xexp(cp.pos(x) / 2)),
    "cummax": (MATRIX, lambda X: cp.cummax(X, axis=1)),
    "sum_largest": (VECTOR, lambda x: cp.sum_largest(x, 2.5)),
    "sum_largest of abs": (MATRIX, lambda X: cp.sum_largest(cp.abs(X), 2, axis=1)),
    "sum_smallest": (MATRIX, lambda X: cp.sum_smallest(X, 3)),
    "cvar": (VECTOR, lambda x: cp.cvar(x, 0.4)),
    "dotsort": (VECTOR, lambda x: cp.dotsort(x, w[:3])),
    "maximum with minus infinity": (VECTOR, lambda x: cp.maximum(x, np.array([1, -np.inf, 0.5, -np.inf]))),
    "lambda_max": (SQUARE, lambda X: cp.lambda_max(sym(X))),
    "lambda_min": (SQUARE, lambda X: cp.lambda_min(sym(X))),
    "lambda_sum_largest": (SQUARE, lambda X: cp.lambda_sum_largest(sym(X), 2)),
    "lambda_sum_smallest": (SQUARE, lambda X: cp.lambda_sum_smallest(sym(X), 2)),
    "sigma_max": (MATRIX, cp.sigma_max),
    "matrix_frac": (SQUARE, lambda X: cp.matrix_frac(X[0] + w, definite(X))),
    "tr_inv": (SQUARE, lambda X: cp.tr_inv(definite(X))),
    "von_neumann_entr": (SQUARE, lambda X: cp.von_neumann_entr(cp.symmetric_wrap(density(X)))),
    "quantum_rel_entr": (
        SQUARE,
        lambda X: cp.quantum_rel_entr(cp.symmetric_wrap(density(X)), np.diag([0.4, 0.6]), (2, 2)),
    ),
    "quantum_cond_entr": (SQUARE, lambda X: cp.quantum_cond_entr(cp.symmetric_wrap(density(X)), (2, 1), 0, (2, 2))),
    "perspective of squares": (VECTOR, in_perspective(lambda x: cp.sum_squares(x) + 1)),
    "perspective of a norm": (VECTOR, in_perspective(lambda x: cp.norm1(x - w))),
    "perspective of logs": (VECTOR, in_perspective(lambda x: cp.sum(cp.log(x)))),
    "perspective of an eigenvalue": (SQUARE, in_perspective(lambda X: cp.lambda_max(definite(X)))),
    "suppfunc": (VECTOR, over_ball),
    "suppfunc of matrices": (SQUARE, over_spectraplex),
    "partial_optimize": (VECTOR, distance_to_box),
}

# Early releases of CVXPY 1.9 lack these two.
for table, name in (AFFINE, "mean (3, 4) axis=-1"), (OTHERS, "geo_mean along an axis"):
    try:
        table[name][1](cp.Variable(MATRIX))
    except (TypeError, UserWarning):
        del table[name]

ATOMS = AFFINE | STRUCTURED | OTHERS

#: Atom classes that no continuous DCP model can apply to a variable.
OUT_OF_SCOPE = {
    "abstract": "AffAtom AxisAtom BinaryOperator Elementwise UnaryOperator Wrap SymbolicQuadForm",
    "boolean": "And LogicExpression Not Or Xor _NaryLogicExpression",
    "log-log": "Prod cumprod eye_minus_inv gmatmul one_minus_pos pf_eigenvalue",
    "quasiconvex": "ceil condition_number dist_ratio floor gen_lambda_max length sign",
    "non-convex": "asinh atanh cos normcdf sin sinh tan tanh",
}
