"""The tasks, and the peers' settings for each. docs/reports/race.md describes the tuning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from benchmarks.race.course import Task
from benchmarks.race.peers import DQN, PPO, Peer
from benchmarks.race.zoo import BIPEDAL, GOALS, MUJOCO, REACH, ZooSac, in_both_libraries
from benchmarks.suite.tasks import TASKS

PINBALL_PPO = PPO(
    n_envs=256,
    n_steps=32,
    batch_size=1024,
    n_epochs=2,
    learning_rate=4e-3,
    gamma=0.995,
    gae_lambda=0.97,
    ent_coef=0.02,
    reward_scale=1e-4,
    normalize_rewards=True,
)
MAZE_PPO = replace(
    PINBALL_PPO,
    net_arch=(32, 32),
    learning_rate=7e-3,
    decay_steps=8e5,
    gae_lambda=0.99,
    ent_coef=0.01,
)
ROOMS_PPO = replace(
    PINBALL_PPO, n_envs=128, gamma=0.99, ent_coef=0.03, decay_steps=5e5, reward_scale=1
)
CORRIDOR_PPO = PPO(
    n_envs=128,
    n_steps=32,
    batch_size=1024,
    learning_rate=4e-3,
    gamma=0.98,
    bonus=0.1,
)
SHORT_CORRIDOR_PPO = replace(CORRIDOR_PPO, learning_rate=2e-3, gae_lambda=0.9, ent_coef=0.02)
LANDER_PPO = PPO(
    n_envs=32,
    n_steps=64,
    batch_size=256,
    n_epochs=8,
    learning_rate=5e-3,
    decay_steps=2.5e5,
    gamma=0.995,
    gae_lambda=0.9,
    ent_coef=0.003,
    normalize_rewards=True,
)
LANDER_DQN = DQN(
    n_envs=32,
    n_steps=5,
    batch_size=256,
    learning_rate=4e-3,
    decay_steps=2e5,
    gamma=0.995,
    buffer_size=100_000,
    exploration_steps=1e4,
    reward_scale=0.05,
)
BREAKOUT_PPO = PPO(
    n_envs=64, n_steps=32, batch_size=512, learning_rate=5e-3, decay_steps=1.2e6, gae_lambda=0.8
)
BREAKOUT_DQN = DQN(
    n_envs=64,
    n_steps=8,
    batch_size=256,
    learning_rate=4e-3,
    decay_steps=7e5,
    betas=(0.5, 0.95),
    tau=0.3,
    buffer_size=50_000,
    exploration_steps=2e4,
    exploration_final_eps=0.01,
)
FETCH_PPO = PPO(
    n_envs=64,
    n_steps=16,
    batch_size=512,
    n_epochs=3,
    learning_rate=8e-3,
    betas=(0.5, 0.95),
    gamma=0.9,
    gae_lambda=0.8,
)


def _task(name: str, *rules: Any, **more: Any) -> Task:
    """A task of the suite, with its budget there."""
    task = TASKS[name]
    engine = " domain.engine=envpool" * ("minigrid" in task.overrides)
    return Task(name, f"{task.overrides} steps={task.steps:.0f}{engine}", *rules, **more)


WITH_BONUS = "PPO with a bonus"
WITH_SOAP = "PPO with a bonus and SOAP"
NO_TEXT = "domain.read_text=false"  # the corridors can be solved without their mission
Peers = Mapping[str, Peer | ZooSac]
ENTRIES: dict[str, tuple[Task, Peers]] = {
    "simple": (
        _task("Pinball", "length", 70, 8, seconds=30, peers_inputs="network.frequency=1.5"),
        {
            "PPO": PINBALL_PPO,
            WITH_BONUS: replace(PINBALL_PPO, bonus=3e-4),
        },
    ),
    "maze": (
        _task("Pinball maze", "length", 150, 8, seconds=40, peers_inputs="network.frequency=2.5"),
        {
            "PPO": MAZE_PPO,
            WITH_BONUS: replace(MAZE_PPO, bonus=3e-4),
            WITH_SOAP: replace(MAZE_PPO, bonus=3e-4, soap=True),
        },
    ),
    "rooms": (
        _task("25 rooms", "length", 60, 8, seconds=40, peers_inputs="network.frequency=3"),
        {
            WITH_BONUS: replace(ROOMS_PPO, bonus=0.02),
            WITH_SOAP: replace(ROOMS_PPO, bonus=0.02, soap=True, learning_rate=8e-3),
        },
    ),
    "s3r3": (
        _task("KeyCorridorS3R3", "return", 0.85, 32, seconds=90, peers_inputs=NO_TEXT),
        {WITH_BONUS: SHORT_CORRIDOR_PPO},
    ),
    "s4r3": (
        _task("KeyCorridorS4R3", "return", 0.7, 32, seconds=240, peers_inputs=NO_TEXT),
        {WITH_BONUS: CORRIDOR_PPO},
    ),
    "lander": (
        _task("LunarLander", "return", 200, 8, 80, peers_inputs="network.waves=0"),
        {"PPO": LANDER_PPO, "DQN": LANDER_DQN},
    ),
    "breakout": (
        _task("Breakout", "return", 15, 16, 120, seeds=3),
        {"PPO": BREAKOUT_PPO, "DQN": BREAKOUT_DQN},
    ),
    "fetch": (_task("Fetch", "return", 0.85, 64, seconds=40), {"PPO": FETCH_PPO}),
    "walker": (_task("WalkerWalk", "return", 800, 4, 300, seeds=3), in_both_libraries(MUJOCO)),
    "cheetah": (_task("CheetahRun", "return", 500, 4, 500, seeds=3), in_both_libraries(MUJOCO)),
    "bipedal": (_task("BipedalWalker", "return", 250, 4, 600, seeds=3), in_both_libraries(BIPEDAL)),
    "swingup": (
        _task("CartpoleSwingupSparse", "return", 600, 4, 300, seeds=3),
        in_both_libraries(MUJOCO),
    ),
    "reach": (_task("FetchReach", "success", 0.9, 10, 200, seeds=3), in_both_libraries(REACH)),
    "push": (_task("FetchPush", "success", 0.8, 10, 1500, seeds=3), in_both_libraries(GOALS)),
}
