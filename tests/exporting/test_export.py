"""onnxruntime gives the actions that `predict` gives."""

from contextlib import closing

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import TwoViews, countdown, tiny_run
from hypothesis import given
from hypothesis import strategies as st
from replay.test_hindsight import Yard, yard

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.cli import main
from qbeta_torch.domains.text import as_bytes, words_of
from qbeta_torch.exporting.graph import _words
from qbeta_torch.storage.checkpoint import read_checkpoint

runtime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")

TYPES = {"float": np.float32, "double": np.float64, "int64": np.int64, "int32": np.int32}
MASKED = countdown(
    action_space=spaces.MultiDiscrete([2, 3]),
    pay=lambda _, action: float(action.sum()),
    action_masks=lambda self: np.arange(5) != 2 + self.left % 3,
)
CASES = {
    "vector": {"domain": {"name": "gym", "id": "CartPole-v1"}},
    "dict": {"env": TwoViews},
    "minatar": {"domain": "minatar"},
    "minigrid with memory and text": {
        "domain": {"name": "minigrid", "id": "MiniGrid-Fetch-5x5-N2-v0"}
    },
    "levels with history": {
        "domain": {"name": "gym", "id": "Pendulum-v1", "action_levels": 3},
        "history": True,
    },
    "masks and a running option": {"env": MASKED, "beta": 0},
}


def vary_the_choices(run, domain):
    """A briefly trained agent may take one action everywhere, so its mean values are levelled."""
    actor, rng = run.agent._actor, np.random.default_rng(1)
    network, running, memory = actor.policy.network, actor.no_options(32), actor.new_memory(32)
    outputs = []
    with closing(domain.batched(32)) as env:
        finished = np.ones(32, bool)
        for _ in range(10):
            if finished.any():
                env.reset(finished, rng)
            actions, states = actor.step(env.observations, env.action_masks, running, memory)
            outputs.append(network.infer(states.parts).mean(0).ravel())
            finished = env.step(actions).finished
            running[finished] = -1
    content = torch.load(last := run.directory / "checkpoints/last.pt")
    content["network"]["head.bias"] -= torch.tensor(np.mean(outputs, 0)) / network.scale
    torch.save(content, last)


def exported(env, **settings):
    run = tiny_run(env=env, **settings)
    return run.agent, runtime.InferenceSession(qbeta_torch.export(run.directory, env=env))


def test_masks_that_begin_in_mid_run_are_taken_without_padding():
    def info(self):
        self.calls = getattr(self, "calls", 0) + 1
        return {"action_mask": np.ones(160, bool)} if self.calls > 20 else {}

    space = spaces.MultiDiscrete([70, 90])
    _, session = exported(countdown(action_space=space, pay=lambda *_: -1, info=info), steps=400)
    masks = np.zeros((2, 160), bool)  # the second is a dead end
    masks[0, [69, 70 + 3]] = True
    feed = {"observation": np.ones((2, 1), np.float32), "action_mask": masks}
    allowed, any_at_all = session.run(["action"], feed)[0]
    assert allowed.tolist() == [69, 3]
    assert space.contains(any_at_all)


def test_dates_and_large_tables_of_categories_are_read_alike():
    dates = spaces.Box(0, np.inf, (1,), np.float64)
    env = countdown(
        observation_space=spaces.Tuple([dates, spaces.Discrete(5000)]),
        look=lambda self: (np.array([1e12 + self.left]), 4999),
        pay=lambda self, action: action == self.left % 3,
    )
    agent, session = exported(env, gamma=0, **{"learner.replay_ratio": 8})
    batch = (1e12 + np.arange(1.0, 5)[:, None], np.full(4, 4999))
    found = session.run(["action"], {f"observation.{i}": each for i, each in enumerate(batch)})[0]
    assert found.tolist() == agent.predict(batch)[0].tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("case", CASES)
def test_whole_episodes_agree(case):
    pytest.importorskip(next((p for p in ("minigrid", "minatar") if p in case), "gymnasium"))
    objects = {key: value for key, value in CASES[case].items() if key == "env"}
    run = tiny_run(**CASES[case], steps=400)
    domain = build_problem(read_checkpoint(run.directory).config, objects).domain
    vary_the_choices(run, domain)
    agent = qbeta_torch.load(run.directory, **objects)
    session = runtime.InferenceSession(qbeta_torch.export(run.directory, **objects))
    names = [each.name for each in session.get_outputs()]
    carried = {
        each.name: np.zeros([5, *each.shape[1:]], TYPES[each.type[7:-1]])
        for each in session.get_inputs()
        if each.name.startswith("state.")
    }
    assert bool(carried) == ("with" in case or "running" in case)
    rng, state, fresh, taken = np.random.default_rng(0), None, np.ones(5, bool), []
    with closing(domain.batched(5)) as env:
        for _ in range(40):
            if fresh.any():
                env.reset(fresh, rng)
            seen, masks = env.observations, env.action_masks
            expected, state = agent.predict(seen, state, fresh, action_masks=masks)
            inputs = {"observation": seen}
            if isinstance(seen, dict):
                inputs = {f"observation.{key}": value for key, value in seen.items()}
            for array in carried.values():
                array[fresh] = 0
            inputs |= carried | ({} if masks is None else {"action_mask": masks})
            action, *rest = session.run(None, inputs)
            carried = {
                name.removeprefix("next_"): x for name, x in zip(names[1:], rest, strict=True)
            }
            np.testing.assert_array_equal(action, expected, strict=True)
            taken += action.tolist()
            fresh = env.step(
                domain.actions.uniform(5, masks, rng) if not carried else state[0]
            ).finished
    assert len(np.unique(taken, axis=0)) > 1


def test_mixed_actions_keep_their_structure_with_goals_masks_and_a_history():
    space = spaces.Dict(
        arm=spaces.Tuple((spaces.Box(0, 5, (2,)), spaces.Discrete(3, start=1))),
        count=spaces.Box(0, 1000, (1,), np.int32),
    )

    def step(self, action):
        *outcome, _ = Yard.step(self, int(action["arm"][0].sum()) % 4)
        return *outcome, {}

    task = yard(action_space=space, step=step, action_masks=lambda _: [1, 0, 1])
    run = tiny_run(env=task, history=True, steps=400)
    session = runtime.InferenceSession(qbeta_torch.export(run.directory, env=task))
    names = [each.name for each in session.get_outputs()]
    assert names[:3] == ["action.arm.0", "action.arm.1", "action.count"]
    inputs = {
        each.name: np.zeros([3, *each.shape[1:]], TYPES[each.type[7:-1]])
        for each in session.get_inputs()
        if each.name.startswith("state.")
    }
    state, masks = None, np.eye(3, dtype=bool)
    for places in np.float32(np.random.default_rng(0).integers(3, size=(3, 2, 3, 2))):
        seen = dict(zip(task.observation_space, places, strict=True))
        expected, state = run.agent.predict(seen, state, action_masks=masks)
        inputs |= {f"observation.{key}": value for key, value in seen.items()}
        amounts, choice, count, *rest = session.run(None, inputs | {"action_mask": masks})
        inputs = {name.removeprefix("next_"): x for name, x in zip(names[3:], rest, strict=True)}
        np.testing.assert_allclose(amounts, expected["arm"][0], atol=1e-4, strict=True)
        np.testing.assert_array_equal(choice, expected["arm"][1], strict=True)
        np.testing.assert_array_equal(count, expected["count"], strict=True)
        assert choice.tolist() == [1, 2, 3]


@given(st.lists(st.text("aZ7 ,-é鍵🙂\n", max_size=40), min_size=1, max_size=3))
def test_the_graph_splits_words_as_training_does(texts):
    data = as_bytes(texts)
    assert _words(torch.tensor(data).long()).tolist() == words_of(data).tolist()


def test_the_command_lists_the_inputs_and_outputs(capsys):
    run = tiny_run(domain={"name": "gym", "id": "Pendulum-v1"}, steps=16)
    assert main(["export", f"checkpoint={run.directory}"]) == 0
    listed = "Input observation: float32 [batch, 3]\nOutput action: float32 [batch, 1]\n"
    assert capsys.readouterr().out.endswith(listed)


def test_other_agents_are_refused(capsys):
    assert main(["export", f"checkpoint={tiny_run(steps=8).directory}"]) == 2
    assert "Only an agent whose options are the task's own actions" in capsys.readouterr().err
    with pytest.raises(InputError, match="at random"):
        qbeta_torch.export(tiny_run(domain="chain", steps=8).directory)
