"""The tasks, and the peers' settings for each. docs/race.md says how they were tuned."""

from dataclasses import replace

from benchmarks.race.course import Task
from benchmarks.race.peers import DQN, PPO, Peer

PINBALL = "+experiment=pinball_quick"
MAZE = "+experiment=pinball_quick_long domain.board=examples/boards/maze.cfg"
CORRIDOR = "+experiment=minigrid_quick domain.engine=envpool"
LONG_CORRIDOR = "+experiment=minigrid_hard domain.engine=envpool"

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
PINBALL_DQN = DQN(
    n_envs=128,
    n_steps=15,
    batch_size=512,
    learning_rate=2e-3,
    decay_steps=4e5,
    betas=(0.3, 0.95),
    gamma=0.995,
    buffer_size=30_000,
    exploration_steps=5e4,
    reward_scale=1e-4,
)
ROOMS_PPO = replace(
    PINBALL_PPO, n_envs=128, gamma=0.99, ent_coef=0.03, decay_steps=5e5, reward_scale=1
)
GRID_DQN = DQN(
    n_envs=128,
    n_steps=8,
    batch_size=512,
    learning_rate=2e-3,
    betas=(0.5, 0.95),
    gamma=0.98,
    buffer_size=100_000,
    exploration_steps=2e5,
    exploration_final_eps=0.1,
)
CORRIDOR_PPO = PPO(n_envs=128, n_steps=32, batch_size=1024, learning_rate=4e-3, gamma=0.98)
CORRIDOR_PPO_WITH_BONUS = replace(
    CORRIDOR_PPO, learning_rate=2e-3, gae_lambda=0.9, ent_coef=0.02, bonus=0.01
)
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
BREAKOUT_PPO_WITH_BONUS = replace(
    BREAKOUT_PPO,
    n_steps=16,
    batch_size=256,
    n_epochs=2,
    gae_lambda=0.65,
    ent_coef=0.003,
    bonus=0.05,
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


def _peers(ppo: PPO, bonus: float | PPO, dqn: DQN) -> dict[str, Peer]:
    curious = bonus if isinstance(bonus, PPO) else replace(ppo, bonus=bonus)
    return {"PPO": ppo, "PPO with a bonus": curious, "DQN": dqn}


ENTRIES = {
    "simple": (
        Task("Pinball, simple", PINBALL, "length", 70, episodes=8, peers_seconds=14),
        _peers(PINBALL_PPO, 3e-4, PINBALL_DQN),
    ),
    "maze": (
        Task("Pinball, maze", MAZE, "length", 150, episodes=8, peers_seconds=20),
        _peers(MAZE_PPO, 3e-4, replace(PINBALL_DQN, n_steps=30)),
    ),
    "rooms": (
        Task(
            "Twenty-five rooms",
            "+experiment=rooms_quick",
            "length",
            60,
            episodes=8,
            peers_seconds=20,
        ),
        _peers(ROOMS_PPO, 0.02, GRID_DQN),
    ),
    "s3r3": (
        Task("KeyCorridorS3R3", CORRIDOR, "return", 0.85, episodes=32, peers_seconds=45),
        _peers(CORRIDOR_PPO, CORRIDOR_PPO_WITH_BONUS, GRID_DQN),
    ),
    "s4r3": (
        Task("KeyCorridorS4R3", LONG_CORRIDOR, "return", 0.7, episodes=32, peers_seconds=165),
        _peers(CORRIDOR_PPO, 0.005, GRID_DQN),
    ),
    "lander": (
        Task(
            "LunarLander",
            "+experiment=lander_quick",
            "return",
            200,
            episodes=8,
            peers_seconds=55,
            peers_inputs="network.waves=0",
        ),
        _peers(LANDER_PPO, 0.02, LANDER_DQN),
    ),
    "breakout": (
        Task(
            "MinAtar Breakout",
            "+experiment=minatar_quick",
            "return",
            15,
            episodes=16,
            peers_seconds=80,
            peers_inputs="domain.observe_as=codes",
        ),
        _peers(BREAKOUT_PPO, BREAKOUT_PPO_WITH_BONUS, BREAKOUT_DQN),
    ),
}
