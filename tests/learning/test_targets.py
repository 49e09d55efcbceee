"""The batched targets against slow, literal loops."""

import numpy as np
import pytest
import torch

from qbeta_torch import all_options_targets, qbeta_targets

T, B, OPTIONS, GAMMA = 9, 7, 3, 0.9


def random_batch(seed):
    """Windows of several segments. q and μ have T + 1 rows: step t leads from row t to t + 1."""
    rng = np.random.default_rng(seed)
    terminated = rng.random((T, B)) < 0.1
    last = terminated | (rng.random((T, B)) < 0.25)
    option = rng.integers(OPTIONS, size=(T, B))
    for t in range(1, T):
        option[t] = np.where(last[t - 1], option[t], option[t - 1])
    return {
        "q": rng.normal(size=(T + 1, B, OPTIONS)),
        "mu": rng.dirichlet(np.ones(OPTIONS), (T + 1, B)),
        "option": option,
        "reward": rng.normal(size=(T, B)),
        "discount": GAMMA * ~terminated,
        "beta": rng.random((T, B)),
        "last": last,
    }


def batched(batch, **changes):
    b = {name: torch.as_tensor(value) for name, value in (batch | changes).items()}
    steps = (b[name] for name in ("option", "reward", "discount", "beta", "last"))
    return qbeta_targets(b["q"][1:], b["mu"][1:], *steps).numpy()


def per_segment(batch, target):
    """Apply target(q, mu, option, reward, discount, beta), a list for one segment, to each."""
    result = np.zeros((T, B))
    for b in range(B):
        ends = sorted({*np.flatnonzero(batch["last"][:, b]) + 1, T})
        for start, end in zip([0, *ends], ends, strict=False):
            states = (batch[name][start : end + 1, b] for name in ("q", "mu"))
            steps = (batch[name][start:end, b] for name in ("reward", "discount", "beta"))
            result[start:end, b] = target(*states, batch["option"][start, b], *steps)
    return result


def algorithm_1(q, mu, o, reward, discount, beta):
    deltas, traces = [], [1.0]
    for i in range(len(reward)):
        q_tilde = (1 - beta[i]) * q[i + 1, o] + beta[i] * mu[i + 1] @ q[i + 1]
        deltas.append(reward[i] + discount[i] * q_tilde - q[i, o])
        traces.append(1 - beta[i] + beta[i] * mu[i + 1, o])
    return [
        q[t, o]
        + sum(
            GAMMA ** (i - t) * np.prod(traces[t + 1 : i + 1]) * deltas[i]
            for i in range(t, len(reward))
        )
        for t in range(len(reward))
    ]


def n_step(reward, discount, bootstrap):
    length = len(reward)
    return [
        sum(GAMMA ** (i - t) * reward[i] for i in range(t, length))
        + GAMMA ** (length - 1 - t) * discount[-1] * bootstrap
        for t in range(length)
    ]


def tree_backup(q, mu, o, reward, discount, beta):
    def backup(t):
        leaves = q[t + 1].copy()
        if t + 1 < len(reward):
            leaves[o] = backup(t + 1)
        return reward[t] + discount[t] * mu[t + 1] @ leaves

    return [backup(t) for t in range(len(reward))]


@pytest.mark.parametrize(
    ("beta", "last_discount", "expected"),
    [
        (0, 0.5, [2, 2, 4]),
        (0, 0, [1.5, 1, 2]),
        (0.5, 0.5, [2.1953125, 2.1875, 4.375]),
        (0.5, 0, [1.75, 1, 2]),
        (1, 0.5, [2.34375, 2.375, 4.75]),
        (1, 0, [2, 1, 2]),
    ],
)
def test_worked_example(beta, last_discount, expected):
    """The one in docs/api.md."""
    targets = qbeta_targets(
        torch.tensor([[[1.0, 3]], [[2, 0]], [[4, 6]]]),
        torch.tensor([[[0.5, 0.5]], [[1, 0]], [[0.25, 0.75]]]),
        torch.zeros(3, 1, dtype=torch.long),
        torch.tensor([[1.0], [0], [2]]),
        torch.tensor([[0.5], [0.5], [last_discount]]),
        beta,
        torch.zeros(3, 1, dtype=torch.bool),
    )
    assert targets[:, 0].tolist() == expected


@pytest.mark.parametrize("seed", range(5))
class TestRandomBatches:
    def test_algorithm_1(self, seed):
        batch = random_batch(seed)
        np.testing.assert_allclose(batched(batch), per_segment(batch, algorithm_1))

    def test_beta_0_is_the_n_step_return(self, seed):
        batch = random_batch(seed)
        expected = per_segment(batch, lambda q, mu, o, r, d, beta: n_step(r, d, q[-1, o]))
        np.testing.assert_allclose(batched(batch, beta=0.0), expected)

    def test_beta_1_is_tree_backup(self, seed):
        batch = random_batch(seed)
        np.testing.assert_allclose(batched(batch, beta=1.0), per_segment(batch, tree_backup))

    def test_plain_return_bootstraps_with_v_at_an_end_and_q_at_a_cut(self, seed):
        batch = random_batch(seed)
        batch["beta"] = batch["last"] & (batch["beta"] < 0.5)  # where the option ended

        def plain(q, mu, o, reward, discount, ended):
            return n_step(reward, discount, mu[-1] @ q[-1] if ended[-1] else q[-1, o])

        np.testing.assert_allclose(batched(batch), per_segment(batch, plain))

    def test_terminal_states_and_masked_options_may_hold_nan(self, seed):
        batch = random_batch(seed)
        batch["option"] %= 2
        batch["mu"][..., 2] = 0
        clean = batched(batch)
        batch["q"][..., 2] = np.nan
        for name in ("q", "mu"):
            batch[name][1:][batch["discount"] == 0] = np.nan
        batch["beta"][batch["discount"] == 0] = np.nan
        np.testing.assert_array_equal(batched(batch), clean)

    def test_all_options_with_deterministic_policies(self, seed):
        batch, agrees, beta = all_options_batch(seed, lambda rng, shape: rng.random(shape) < 0.6)
        q, mu = batch["q"], batch["mu"]
        returns = np.zeros((T, B, OPTIONS))
        for t in reversed(range(T)):
            for b in range(B):
                later = q[t + 1, b]
                if t + 1 < T and not batch["last"][t, b]:
                    later = np.where(agrees[t + 1, b], returns[t + 1, b], later)
                mixed = (1 - beta[t, b]) * later + beta[t, b] * (mu[t + 1, b] @ later)
                returns[t, b] = batch["reward"][t, b] + batch["discount"][t, b] * mixed
        np.testing.assert_allclose(all_options(batch, agrees, beta)[agrees], returns[agrees])

    def test_all_options_with_stochastic_policies(self, seed):
        batch, ratio, beta = all_options_batch(seed, lambda rng, shape: rng.uniform(0, 3, shape))
        q, mu = batch["q"], batch["mu"]

        corrections = np.zeros((T + 1, B, OPTIONS))
        for t, b, o in reversed(list(np.ndindex(T, B, OPTIONS))):
            stop, discount = beta[t, b, o], batch["discount"][t, b]
            q_tilde = (1 - stop) * q[t + 1, b, o] + stop * mu[t + 1, b] @ q[t + 1, b]
            delta = batch["reward"][t, b] + discount * q_tilde - q[t, b, o]
            later = corrections[t + 1, b] * (not batch["last"][t, b])
            onward = (1 - stop) * later[o] + stop * mu[t + 1, b] @ later
            rho = ratio[t, b, o]
            corrections[t, b, o] = rho * delta + min(1, rho) * discount * onward
        np.testing.assert_allclose(all_options(batch, ratio, beta), (q + corrections)[:-1])


def test_all_options_keeps_nan_to_the_option_that_holds_it():
    batch, ratio, _ = all_options_batch(0, lambda rng, shape: np.ones(shape))
    batch["mu"][..., 2] = 0
    clean = all_options(batch, ratio, 1.0)
    batch["q"][..., 2] = np.nan
    np.testing.assert_array_equal(all_options(batch, ratio, 1.0)[..., :2], clean[..., :2])


def all_options_batch(seed, draw_ratios):
    rng = np.random.default_rng(seed + 100)
    return random_batch(seed), draw_ratios(rng, (T, B, OPTIONS)), rng.random((T, B, OPTIONS))


def all_options(batch, ratio, beta):
    q, mu = batch["q"], batch["mu"]
    arrays = (q[:-1], q[1:], mu[1:], ratio, batch["reward"], batch["discount"], beta, batch["last"])
    return all_options_targets(*map(torch.as_tensor, arrays)).numpy()


def arguments(dtype=torch.float32):
    q, steps = torch.ones(4, 4, 2, dtype=dtype, requires_grad=True), torch.ones(4, 4)
    named = {"option": steps.int(), "reward": steps, "discount": steps, "last": steps.bool()}
    return {"q_next": q, "mu_next": q / 2, "beta": 0.5, **named}


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_keeps_dtype_and_carries_no_gradient(dtype):
    targets = qbeta_targets(**arguments(dtype))
    assert (targets.dtype, targets.requires_grad) == (dtype, False)


@pytest.mark.parametrize("name", ["mu_next", "option", "reward", "discount", "beta", "last"])
def test_a_shape_that_would_broadcast_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        qbeta_targets(**arguments() | {name: torch.ones(4)})
