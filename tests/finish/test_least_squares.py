"""`least_squares`: its answers and its errors, against SciPy's and against linear algebra."""

import functools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_bits, long
from scipy.optimize import curve_fit
from scipy.optimize import least_squares as scipy_fit

import jaxeda
from jaxeda import Box, host, least_squares, per_run

T = np.linspace(0, 4, 24, dtype=np.float32)
BOX = Box([0, 0, -1], [5, 5, 1])
NOISE = 0.05 * np.random.default_rng(0).normal(size=(8, len(T)))
DATA = (2 * np.exp(-0.7 * T) + 0.3 + NOISE).astype(np.float32)
Y = DATA[0]


def decay(x, y=0, xp=jnp):
    return x[0] * xp.exp(-x[1] * T) + x[2] - y


in_numpy = functools.partial(decay, xp=np)


def by_scipy(y, model=in_numpy, start=(2, 0.7, 0.3), **options):
    x, covariance = curve_fit(lambda _, *x: model(np.array(x)), T, y, start, **options)
    return x, np.sqrt(np.diag(covariance)), covariance


def assert_as_scipy(x, stderr, y, **options):
    theirs, errors, _ = by_scipy(y, **options)
    np.testing.assert_allclose((np.asarray(x) - theirs) / errors, 0, atol=0.02)
    np.testing.assert_allclose(stderr, errors, rtol=0.005)


def test_each_run_has_scipys_answer_and_a_run_of_nan_spoils_no_other():
    data = np.where(np.arange(8)[:, None] == 5, np.nan, DATA)
    fit = least_squares(decay, BOX, args=per_run(data), runs=8, max_evals=60)
    assert fit.success.tolist() == [run != 5 for run in range(8)]
    assert np.isnan(fit.stderr[5]).all() and np.isnan(fit.covariance[5]).all()
    for run in np.flatnonzero(fit.success):
        assert_as_scipy(fit.x[run], fit.stderr[run], DATA[run])
        np.testing.assert_allclose(fit.covariance[run], by_scipy(DATA[run])[2], 0.01, 1e-6)
    np.testing.assert_allclose(fit.residuals[0], in_numpy(np.asarray(fit.x[0]), Y), atol=1e-6)
    np.testing.assert_allclose(fit.fun, np.sum(np.square(fit.residuals), axis=1), rtol=1e-5)

    table = fit.table()
    assert list(table)[:4] == ["run", "fun", "success", "x[0]"]
    np.testing.assert_array_equal(table["stderr[1]"], fit.stderr[:, 1])
    best = fit.best()
    assert f"x[1]  {best.x[1]:.3f} ± {best.stderr[1]:.3f}" in str(best) and len(best.table()) == 1
    assert "medians" in str(fit) and "nan" not in str(fit)


def test_errors_are_in_the_users_units_and_structure():
    space = {
        "height": Box(1e3, 1e7, log=True),
        "rate": Box(0, 5e-9),
        "phase": Box(0, 2 * np.pi, periodic=True),
        "power": jaxeda.Integer(0, 3),
        "fixed": Box(0.3, 0.3),
        "unused": Box(0, 1),
        "name": "wave",
    }

    def wave(x, xp=jnp, y=0):
        size = 1e-5 * x["height"] * xp.exp(-1e9 * x["rate"] * T)
        return (
            size * xp.cos(2 * T + x["phase"]) + x["fixed"] * (T / 4) ** xp.float32(x["power"]) - y
        )

    names, truth = ["height", "rate", "phase"], {"power": 2, "fixed": 0.3}
    units = np.array([1e5, 1e-9, 1])

    def model(x):
        return wave(dict(zip(names, x * units, strict=True)) | truth, np)

    y = (model(np.array([2, 0.7, 0.01])) + NOISE[0] / 5).astype("f")
    fit = least_squares(lambda x: {"r": wave(x, y=y)}, space, max_evals=600)
    x, errors, _ = by_scipy(y, model, (2, 0.7, 0.01))
    found = np.array([[own[name] for name in names] for own in (fit.x, fit.stderr)]) / units
    np.testing.assert_allclose(found, [[*x[:2], x[2] % (2 * np.pi)], errors], rtol=0.005)
    assert fit.x["power"] == 2 and fit.stderr["unused"] == np.inf
    assert np.isnan([fit.stderr[name] for name in ("power", "fixed", "name")]).all()
    assert fit.covariance.shape == (6, 6) and fit.residuals["r"].shape == T.shape
    assert "power   2\n" in str(fit) and "± inf" in str(fit) and "stderr.rate" in fit.table()


def weighted(x, y, weights, shift):
    """With the weights, runs of one program get a redundant variable or a bound that holds."""
    return (
        decay(jnp.array([x[0] + weights[0] * x[3], x[1], x[2] + shift]), y) + weights[1] * x[3] * T
    )


@pytest.mark.parametrize("algorithm", [None, *long(jaxeda.Auto(gradients=False))])
def test_a_bound_or_a_redundancy_leaves_the_other_errors_right(algorithm):
    weights, shifts = np.float32([[0, 0], [1, 0], [0, 1]]), np.float32([-1, 0, 0])
    space = Box([0, 0, -1, 0], [5, 5, 1, 1])
    args = Y + np.float32(0.1) * (weights[:, 1:] * T[None]), weights, shifts
    fit = least_squares(weighted, space, algorithm, args=tuple(map(per_run, args)), runs=3, seed=1)

    errors = by_scipy(Y, lambda x: in_numpy([*x, 0]), (2, 0.7))[1]
    np.testing.assert_allclose(fit.stderr[0, :3], [*errors, np.nan], rtol=0.01)
    assert fit.at_bound[0, 2] and np.isnan(fit.covariance[0, 2]).all()
    np.testing.assert_allclose(fit.stderr[1], [np.inf, *by_scipy(Y)[1][1:], np.inf], rtol=0.01)
    errors = by_scipy(args[0][2], lambda x: in_numpy(x) + x[3] * T, (2, 0.7, 0.3, 0.1))[1]
    np.testing.assert_allclose(fit.stderr[2], errors, rtol=0.02)


def awkward(x, y, unit, size):
    """The first variable is redundant and begins on its bound, and the last one cancels."""
    curve = (x[0] + x[1]) * jnp.exp(-x[2] / unit * T) + x[3]
    return size * (x[4] * curve / jnp.sum(x[4] * jnp.ones(7) / 7) - y)


def test_extreme_units_a_cancelled_factor_and_residuals_too_small_to_square():
    units, sizes = np.float32([1, 1e-22, 1e22, 1]), np.float32([1, 1, 1, 1e-21])
    scales = np.where(np.arange(5) == 2, units[:, None], 1)
    space = Box(per_run(scales * [0, 0, 0, -1, 1]), per_run(scales * [1e-3, 5, 5, 1, 2]))
    args = Y, per_run(units), per_run(sizes)
    x0 = per_run(scales * [0, 1, 1, 0, 1.3])
    fit = least_squares(awkward, space, x0=x0, args=args, runs=4, max_evals=40)
    errors = [np.inf, np.inf, *by_scipy(Y)[1][1:], np.inf]
    np.testing.assert_allclose((np.asarray(fit.stderr) / scales)[:3], [errors] * 3, rtol=0.005)
    assert fit.success.tolist() == [True] * 3 + [False] and "too small to square" in fit.message[3]
    assert np.isnan(fit.stderr[3]).all()


def test_an_event_at_a_large_time_in_masked_data_with_a_region_that_fails():
    def peak(x, y=0):
        return x[0] * np.exp(-np.square(x[1] + 5 * x[2] - 10 * T) / 50) + x[2] - y

    def residuals(x):
        return np.nan if x[0] > 2.5 else peak(x - [0, 1.7e9, 0], np.ma.masked_invalid(y))

    y = np.where(T > 3.5, np.nan, peak([2, 15, 0.1]) + NOISE[0])
    fit = least_squares(host(residuals), Box([0, 1.7e9, -1], [5, 1.7e9 + 40, 1]), max_evals=400)
    x, covariance = curve_fit(lambda _, *x: peak(x)[T <= 3.5], None, y[T <= 3.5], (2, 15, 0.1))
    np.testing.assert_allclose((fit.x - [0, 1.7e9, 0] - x) / fit.stderr, 0, atol=0.02)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=0.005)


def test_one_number_prints_with_its_error():
    fit = least_squares(host(lambda x: [x - 1, x - 2, x - 3]), Box(-9, 9), max_evals=40)
    assert str(fit).endswith("x  2.00 ± 0.58") and fit.table()["stderr"][0] == fit.stderr


def line(x, points):
    t = np.arange(points)
    return x[0] + x[1] * t - np.sqrt(t + 1)


def test_too_few_residuals_give_no_estimate_of_the_noise():
    def fit(**settings):
        counts = per_run(np.array([1, 2, 9]))
        return least_squares(host(line), x0=[0.0, 0], args=counts, runs=3, max_evals=60, **settings)

    found, known = fit(), fit(absolute_sigma=True)
    assert [len(own) for own in found.residuals] == [1, 2, 9]
    np.testing.assert_array_equal(found.stderr[:2], [[np.nan, np.inf], [np.nan, np.nan]])
    np.testing.assert_allclose(known.stderr[:2], [[1, np.inf], [1, 2**0.5]], rtol=1e-6)
    np.testing.assert_allclose(found.stderr[2], known.stderr[2] * np.sqrt(found.fun[2] / 7), 1e-6)


def cubic_root(z):
    return np.array([3 * (1 + z) ** (1 / 3) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", cubic_root])
def test_robust_losses_are_scipys(loss):
    y, options = Y + 2 * (np.arange(len(T)) % 7 == 3), {"loss": loss, "f_scale": 0.1}
    fit = least_squares(host(in_numpy), BOX, args=y, max_evals=400, **options)
    theirs = scipy_fit(in_numpy, [2, 0.7, 0.3], args=(y,), **options)
    assert fit.fun == pytest.approx(2 * theirs.cost, rel=1e-6)
    assert_as_scipy(fit.x, fit.stderr, y, method="trf", **options)


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"cache": True}])
def test_a_host_function_sees_nfev_points_within_the_box_and_the_budget(options):
    seen = []

    def residuals(x):
        seen.extend(np.atleast_2d(x))
        found = in_numpy(x.T[..., None], Y)
        return found, found[..., 0]

    box, settings = Box([0, 0, -1], [5, 5, 0]), {"has_aux": True, "record": True, "max_evals": 150}
    fit = least_squares(host(residuals, **options), box, **settings)
    assert 140 < fit.nfev == len(seen) <= 150 and np.max(seen, axis=0)[2] == 0
    np.testing.assert_array_equal(fit.evaluations.x, seen)
    np.testing.assert_array_equal(
        fit.evaluations.aux, in_numpy(np.array(seen).T[..., None], Y)[:, 0]
    )
    assert_as_scipy(fit.x[:2], fit.stderr[:2], Y, model=lambda x: in_numpy([*x, 0]), start=(2, 1))
    assert np.isnan(fit.stderr[2]) and fit.aux == fit.residuals[0]


@pytest.mark.long
def test_a_simulator_with_few_digits_and_failures_still_gets_its_errors():
    def residuals(x):
        if x[1] > 2:
            raise RuntimeError("it has diverged")
        return in_numpy(x).astype("f") - Y

    with pytest.warns(UserWarning, match="diverged"):
        fit = least_squares(host(residuals, on_error="nan"), BOX, max_evals=3000)
    assert_as_scipy(fit.x, fit.stderr, Y)


@pytest.mark.long
def test_a_start_decides_between_terms_that_could_swap():
    def two(x):
        return x[0] * np.exp(-x[1] * T) + x[2] * np.exp(-x[3] * T) - y

    y = np.exp(-0.3 * T) + 2 * np.exp(-4 * T) + NOISE[0] / 10
    fit = least_squares(host(two), Box(0, 5, shape=4), x0=[1, 1, 1, 3.0], runs=4, max_evals=1500)
    assert (fit.x[:, 1] < 1).all() and fit.success.all()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["jax", "host"])
def test_errors_lie_within_the_constraints_that_hold(kind):
    residuals = host(in_numpy) if kind == "host" else decay
    guard = jaxeda.Inequality(lambda x: x[1] - 3, keep_feasible=True)
    rules = [jaxeda.Equality(lambda x: x[0] + x[2] - 2.2, 1e-5), lambda x: x[0] - 4, guard]
    fit = least_squares(residuals, BOX, args=Y, constraints=rules, max_evals=1500)
    x, errors, _ = by_scipy(Y, lambda x: in_numpy([*x, 2.2 - x[0]]), (2, 0.7))
    np.testing.assert_allclose([fit.x[:2], fit.stderr[:2]], [x, errors], rtol=0.01)
    assert fit.stderr[2] == pytest.approx(errors[0], rel=0.01)


def stretched(x, y=0, xp=jnp):
    """JAX's derivative at t = 0 is NaN."""
    return x[0] * xp.exp(-((x[1] * T) ** x[2])) - y


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["python", "jit"])
def test_differences_stand_in_for_derivatives_that_are_nan(wrap):
    y = (stretched([2, 0.7, 0.6], xp=np) + NOISE[1]).astype("f")
    fit = wrap(lambda y: least_squares(stretched, Box(0.1, 3, shape=3), args=y))(y)
    x, errors, _ = by_scipy(y, functools.partial(stretched, xp=np), (2, 0.7, 0.6))
    np.testing.assert_allclose([fit.x, fit.stderr], [x, errors], rtol=0.01)


def dose_response(x, y=0, xp=jnp):
    """At a dose of 0 the quotient is infinite."""
    with np.errstate(divide="ignore"):
        return x[0] + (3 - x[0]) / (1 + (x[1] / T) ** x[2]) - y


def on_a_log_axis(x, y=0, xp=jnp):
    """No operation has a pole, but the first datum is infinite."""
    with np.errstate(divide="ignore"):
        return 3 + (x[0] - 3) * (1 - xp.tanh(x[2] * (np.log(T) - x[1]))) * 0.5 - y


@pytest.mark.long
@pytest.mark.parametrize("model", [stretched, dose_response, on_a_log_axis])
def test_a_small_budget_reaches_the_answer_where_derivatives_are_nan(model):
    ys = (model([2, 0.7, 0.9], xp=np) + NOISE[:16]).astype("f")
    data = {"args": jaxeda.per_run(ys), "runs": len(ys)}
    fit = least_squares(model, Box(0.1, 3, shape=3), max_evals=60, **data)
    in_full = functools.partial(model, xp=np)
    expected = [by_scipy(y, in_full, (2, 0.7, 0.9))[0] for y in ys]
    np.testing.assert_allclose(fit.x, expected, rtol=0.005)
    assert fit.success.all()


@jax.custom_jvp
def with_a_clipped_slope(x):
    return x


with_a_clipped_slope.defjvps(lambda tangent, *_: tangent / 4)


@pytest.mark.long
@pytest.mark.parametrize("alter", [jax.lax.stop_gradient, with_a_clipped_slope])
def test_the_errors_do_not_rest_on_an_altered_derivative(alter):
    y = (1 + 2 * T + NOISE[0]).astype("f")
    fit = least_squares(lambda x: alter(x[0]) * T + x[1] - y, Box(-5, 5, shape=2))
    x, covariance = np.polyfit(T, y, 1, cov=True)
    np.testing.assert_allclose([fit.x, fit.stderr], [x, np.diag(covariance) ** 0.5], rtol=0.01)


@jax.custom_vjp
def backward_only(x):
    return jnp.exp(x)


backward_only.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, cotangent: (y * cotangent,))


def through_python(x):
    shape = jax.ShapeDtypeStruct(T.shape, np.float32)
    return jax.pure_callback(np.exp, shape, x, vmap_method="expand_dims")


@pytest.mark.long
@pytest.mark.parametrize(("exp", "has_jacobians"), [(backward_only, True), (through_python, False)])
def test_a_model_without_forward_derivatives(exp, has_jacobians):
    fit = least_squares(lambda x: x[0] * exp(-x[1] * T) + x[2] - Y, BOX, max_evals=150)
    assert (fit.njev > 0) == has_jacobians
    assert_as_scipy(fit.x, fit.stderr, Y)


@pytest.mark.long
def test_under_jit_vmap_and_grad():
    def rate(y):
        fit = least_squares(decay, BOX, args=y, max_evals=50, loss="soft_l1")
        return fit.x[1], fit

    slopes, fits = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(DATA)
    for y, x, stderr in zip(DATA, fits.x, fits.stderr, strict=True):
        assert_as_scipy(x, stderr, y, method="trf", loss="soft_l1")
    change = 0.01 * np.sin(np.arange(len(T)))
    ends = [by_scipy(Y + side * change, method="trf", loss="soft_l1")[0][1] for side in (1, -1)]
    assert np.asarray(slopes[0]) @ change == pytest.approx((ends[0] - ends[1]) / 2, rel=0.02)


@pytest.mark.long
@pytest.mark.own_options
def test_thousands_of_fits_stop_by_themselves_and_cover_the_truth():
    rng = np.random.default_rng(1)
    truth = rng.uniform([1, 0.5, -0.5], [3, 2, 0.5], (3000, 3))
    data = in_numpy(truth.T[..., None]) + 0.02 * rng.normal(size=(len(truth), len(T)))
    fit = least_squares(decay, BOX, args=per_run(data.astype("f")), runs=len(truth))
    assert fit.success.all() and np.median(fit.nfev) < 600
    shares = np.mean(np.abs(np.asarray(fit.x) - truth) <= 2.08 * np.asarray(fit.stderr), axis=0)
    np.testing.assert_allclose(shares, 0.95, atol=0.015)  # By Student's t with 21 degrees.


@pytest.mark.parametrize("kind", [*long("jax"), "host"])
def test_an_interrupted_fit_resumes_to_the_same_bits(kind, tmp_path):
    residuals, seen = host(in_numpy) if kind == "host" else decay, []
    fit = functools.partial(least_squares, residuals, BOX, args=Y, max_evals=120)
    whole = fit(checkpoint=tmp_path / "whole")
    fit(checkpoint=tmp_path / "cut", callback=lambda so_far: seen.append(so_far) or len(seen) == 9)
    assert seen[-1].stderr is None and "±" not in str(seen[-1])
    assert_same_bits(fit(checkpoint=tmp_path / "cut"), whole)
    with pytest.raises(ValueError, match="its loss is"):
        fit(checkpoint=tmp_path / "cut", loss="huber")


@pytest.mark.long
def test_a_choice_of_models_resumes_with_a_scale_for_each_run(tmp_path):
    def residuals(x):
        t = np.arange(3) / 6
        return x.get("level", 0) + x.get("slope", 0) * t + x.get("bend", 0) * t**9 - Y[:3]

    space = jaxeda.Choice([{"level": Box(0, 5)}, {"slope": Box(0, 1), "bend": Box(0, 1)}])
    settings = {"loss": "huber", "f_scale": per_run([0.1, 9]), "checkpoint": tmp_path / "file"}
    first, again = (
        least_squares(host(residuals), space, runs=2, max_evals=200, **settings) for _ in range(2)
    )
    assert_same_bits(again.stderr, first.stderr)
    # Three residuals are enough, since only one of the three variables is in use.
    assert first.stderr[0]["level"][1] == pytest.approx(np.std(Y[:3], ddof=1) / 3**0.5, rel=1e-4)


def resume_stored(path, residuals):
    """`checkpoint-8-fit` is from this call, whose 19th evaluation ended the process."""
    return least_squares(host(residuals), BOX, args=Y, max_evals=120, checkpoint=path)


def test_a_stored_fit_keeps_the_residuals_that_it_has_paid_for(tmp_path):
    for name in "checkpoint-8-fit", "checkpoint-8-fit.journal":
        shutil.copy(ROOT / "tests/fixtures" / name, tmp_path)
    seen = []
    fit = resume_stored(
        tmp_path / "checkpoint-8-fit", lambda x, y: seen.append(x) or in_numpy(x, y)
    )
    # Another processor may round all but the first batch otherwise, and two points are checked.
    assert len(seen) <= fit.nfev - 4 + 2
    assert_as_scipy(fit.x, fit.stderr, Y)


@pytest.mark.parametrize(
    ("residuals", "settings", "error", "words"),
    [
        (decay, {"loss": "hubert"}, ValueError, "loss.*huber"),
        (decay, {"loss": lambda z: z}, ValueError, r"shape \(3, 24\)"),
        (decay, {"f_scale": 0}, ValueError, "f_scale"),
        (decay, {"f_scale": T + 1}, ValueError, "f_scale has shape"),
        (decay, {"absolute_sigma": "yes"}, TypeError, "absolute_sigma"),
        (decay, {"sigma": 1}, TypeError, "sigma"),
        (decay, {"space": Box(0, 1, shape=1001)}, ValueError, "up to 1,000 variables"),
        (host(in_numpy), {"max_evals": 10}, ValueError, "alone take 10"),
        (lambda x: x + 1j * np.ones(3, "c8"), {}, TypeError, "must be real"),
        (lambda x: None, {}, ValueError, "at least one residual"),
        (lambda x: (x, "fine"), {}, TypeError, "has_aux"),
        (np.sort, {}, TypeError, "jaxeda.host"),
    ],
)
def test_wrong_uses(residuals, settings, error, words, lenient):
    with pytest.raises(error, match=words):
        least_squares(residuals, **{"space": BOX} | settings)


def test_minimize_names_least_squares_for_a_vector():
    with pytest.raises(ValueError, match=r"least_squares.*pareto"):
        jaxeda.minimize(decay, BOX)


def test_fits_without_a_value_count_for_nothing_in_what_is_shown():
    ys = np.float32([[np.nan, 2, 3]] * 3 + [[1, 2, 3]] * 2)
    data = {"args": jaxeda.per_run(ys), "runs": 5, "max_evals": 20}
    space = {"mean": Box(-50, 50), "weights": np.ones(3, "f")}
    fit = least_squares(lambda x, y: x["weights"] * (x["mean"] - y), space, **data)
    table = fit.table()
    assert list(table) == ["run", "fun", "success", "mean", "stderr.mean", "message"]
    assert str(fit).endswith("mean  2.00 ± 0.58") and "2.00 ± 0.58" in str(fit.run(4))
    assert table["mean"].isna().tolist() == [True] * 3 + [False] * 2
    assert "NaN" in table["message"][0] and table["message"][4] == fit.run(4).message
    with pytest.raises(IndexError, match="size 5"):
        fit.run(5)
