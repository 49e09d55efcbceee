"""The suite's tasks. Each names a task and a budget, and no learning setting."""

from typing import NamedTuple


class Task(NamedTuple):
    overrides: str
    steps: float
    aim: float | None = None  # what the median over seeds should reach
    measure: str = "return"  # or success, length or RMS error. The last two should be low
    episodes: int = 100  # of the final evaluation


GYM, POOL = "domain=gym domain.id=", "domain=gym domain.engine=envpool domain.id="
OWN = f"{GYM}benchmarks.suite.envs:suite/"
MINE, GRID = f"{OWN}Mine-v0 ", "domain=minigrid domain.id="
PINBALL = "domain=pinball options=repeat"
HABITS = {
    "": "",
    ", toll": "domain.kwargs.toll=0.02",
    ", copper": "domain.kwargs.copper=0.05",
    ", static": "domain.kwargs.static=12",
}
OTHER_HABITS = {
    ", clock": "domain.kwargs.clock=true",
    ", rewards x 1000": "domain.kwargs.toll=0.02 domain.kwargs.reward_unit=1000",
    ", observations x 0.001": "domain.kwargs.toll=0.02 domain.kwargs.observation_unit=0.001",
}

SPARSE = {
    **{
        f"Mine{k}": Task(MINE + v, 2e5, 1, "success", 20)
        for k, v in (HABITS | OTHER_HABITS).items()
    },
    **{
        f"Long mine{name}": Task(f"{MINE}domain.kwargs.galleries=5 {habit}", 6e5, 1, "success", 20)
        for name, habit in HABITS.items()
    },
    "25 rooms": Task("domain=rooms domain.layout=twenty_five", 4e5, 56, "length", 4),
    "Deep Sea 12": Task(f"{OWN}DeepSea-v0", 2e5, 1, "success", 4),
    "Deep Sea 20": Task(f"{OWN}DeepSea-v0 domain.kwargs.size=20", 4e5, 1, "success", 4),
    "Pinball": Task(PINBALL, 2e6, 45, "length", 4),
    "Pinball maze": Task(
        f"{PINBALL} domain.board=examples/boards/maze.cfg domain.time_limit=1000",
        3e6,
        130,
        "length",
    ),
    "KeyCorridorS3R3": Task(f"{GRID}MiniGrid-KeyCorridorS3R3-v0", 1e6, 0.9),
    "KeyCorridorS4R3": Task(f"{GRID}MiniGrid-KeyCorridorS4R3-v0", 3e6, 0.9),
}
DENSE = {
    "LunarLander": Task(f"{GYM}LunarLander-v3", 3e5, 220),
    "MountainCar": Task(f"{GYM}MountainCar-v0", 3e5, -105),
    "Acrobot": Task(f"{GYM}Acrobot-v1", 3e5, -85),
    "CartPole": Task(f"{GYM}CartPole-v1", 3e5, 490),
    "FrozenLake": Task(f"{GYM}FrozenLake-v1", 3e5, 0.03, "RMS error"),
    **{
        game: Task(f"domain=minatar domain.id=MinAtar/{game}-v0", 2e6, aim, episodes=48)
        for game, aim in (("Breakout", 30), ("Asterix", 15), ("Seaquest", 15))
    },
}
CONTINUOUS = {
    "Pendulum": Task(f"{GYM}Pendulum-v1", 1e5, -180),
    "MountainCarContinuous": Task(f"{GYM}MountainCarContinuous-v0", 1e5, 90),
    "LunarLanderContinuous": Task(f"{GYM}LunarLanderContinuous-v3", 3e5, 220),
    "WalkerWalk": Task(f"{POOL}WalkerWalk-v1", 1.5e5, 920, episodes=16),
    "WalkerRun": Task(f"{POOL}WalkerRun-v1", 5e5, 600, episodes=16),
    "CartpoleSwingupSparse": Task(f"{POOL}CartpoleSwingupSparse-v1", 3e5, 700, episodes=16),
    "CheetahRun": Task(f"{POOL}CheetahRun-v1", 5e5, 650, episodes=16),
    "BipedalWalker": Task(f"{POOL}BipedalWalker-v3", 5e5, 290, episodes=16),
    "Hopper": Task(f"{POOL}Hopper-v5", 5e5, 2500, episodes=16),
    "HalfCheetah": Task(f"{POOL}HalfCheetah-v5", 5e5, 7000, episodes=16),
    "PointMaze Medium": Task(
        f"{POOL}PointMaze_Medium-v3 domain.kwargs.continuing_task=false", 2e5, 0.9, "success"
    ),
    "QuadrupedWalk": Task(f"{POOL}QuadrupedWalk-v1", 1e6, 850, episodes=16),
}
ADVICE, PICK = "benchmarks.suite.advice", f"{POOL}FetchPickAndPlace-v4"
DEEP, LONG_MINE = f"{OWN}DeepSea-v0 domain.kwargs.size=30", f"{MINE}domain.kwargs.galleries=5"
BAD_ADVICE = {
    "no advice": "",
    "a random guide": f"guide._target_={ADVICE}.stumbler",
    "a harmful guide": f"guide._target_={ADVICE}.deserter",
    "random logs": f"demos._target_={ADVICE}.stumbler_logs",
}
ADVISED = {
    "Deep Sea 30": Task(DEEP, 1e6, 1, "success", 4),
    "Deep Sea 30, guide": Task(f"{DEEP} guide._target_={ADVICE}.diver", 1e5, 1, "success"),
    "Deep Sea 30, logs": Task(f"{DEEP} demos._target_={ADVICE}.diver_logs", 1e5, 1, "success", 4),
    **{
        f"Long mine, {name}": Task(f"{LONG_MINE} {advice}", 1.6e5, 1, "success", 20)
        for name, advice in BAD_ADVICE.items()
    },
    "FetchPickAndPlace, guide": Task(
        f"{PICK} guide._target_={ADVICE}.gripper", 2e5, 0.95, "success"
    ),
    "FetchPickAndPlace, logs": Task(
        f"{PICK} demos._target_={ADVICE}.gripper_logs", 3e5, 0.9, "success"
    ),
}
GOALS = {
    "30 bits": Task(f"{OWN}Bits-v0", 3e5, 0.95, "success"),
    "FetchReach": Task(f"{POOL}FetchReach-v4", 2e4, 1, "success"),
    "FetchPush": Task(f"{POOL}FetchPush-v4", 2e5, 0.9, "success"),
    "FetchPickAndPlace": Task(PICK, 4e5, 0.8, "success"),
    "PointMaze Large": Task(
        f"{POOL}PointMaze_Large-v3 domain.kwargs.continuing_task=false", 5e5, 0.9, "success"
    ),
}
HISTORY_AND_TEXT = {
    "T-maze 40": Task(f"{OWN}TMaze-v0 history=true", 3e5, 0.95),
    "PositionOnlyCartPole": Task(
        f"{GYM}popgym:popgym-PositionOnlyCartPoleEasy-v0 history=true", 5e5, 0.95
    ),
    "RepeatPrevious": Task(f"{GYM}popgym:popgym-RepeatPreviousEasy-v0 history=true", 5e5, 0.9),
    "Fetch": Task(f"{GRID}MiniGrid-Fetch-8x8-N3-v0", 1e6, 0.9),
    "GoToLocal": Task(f"{GRID}BabyAI-GoToLocal-v0", 2e6, 0.95, "ends", 500),
}
# No setting was chosen with these in view.
HELD_OUT = {
    "Catch": Task(f"{POOL}Catch-v0", 1e5),
    "Snake": Task(f"{POOL}Snake-v1", 3e5, episodes=32),
    "Flappy Bird": Task(
        f"{GYM}flappy_bird_gymnasium:FlappyBird-v0 domain.kwargs.use_lidar=false "
        "domain.time_limit=1000",
        3e5,
        episodes=32,
    ),
    "FingerSpin": Task(f"{POOL}FingerSpin-v1", 1e5, episodes=16),
    "BallInCupCatch": Task(f"{POOL}BallInCupCatch-v1", 1e5, episodes=16),
    "Ant": Task(f"{POOL}Ant-v5", 5e5, episodes=16),
    "HumanoidWalk": Task(f"{POOL}HumanoidWalk-v1", 2e5, episodes=16),
    "FetchSlide": Task(f"{POOL}FetchSlide-v4", 1e5, measure="success"),
    "Parking": Task(f"{GYM}parking-v0", 2e4, measure="success"),
}
# These take minutes each, and have one seed.
LONG = {
    "KeyCorridorS6R3": Task(f"{GRID}MiniGrid-KeyCorridorS6R3-v0", 6e6, 0.85),
    "ObstructedMaze-2Dlhb": Task(f"{GRID}MiniGrid-ObstructedMaze-2Dlhb-v1", 1e7),
    "ObstructedMaze-Full": Task(f"{GRID}MiniGrid-ObstructedMaze-Full-v1", 1e7, episodes=32),
    "MemoryS13Random": Task(f"{GRID}MiniGrid-MemoryS13Random-v0 history=true", 5e6),
    "PutNextLocal": Task(f"{GRID}BabyAI-PutNextLocal-v0", 5e6),
}
TASKS = SPARSE | DENSE | CONTINUOUS | ADVISED | GOALS | HISTORY_AND_TEXT | HELD_OUT | LONG
QUICK = ("Mine, toll", "Pendulum", "T-maze 40")  # which need no extras

# What is taken away, by which overrides, and on which tasks.
PROBES = ("25 rooms", "LunarLander")
CORRIDOR = (*PROBES, "KeyCorridorS3R3")
SPARSE_CONTROL = ("CartpoleSwingupSparse", "MountainCarContinuous")
ABLATIONS = {
    "the novelty option": ("discover=null", (*CORRIDOR, *SPARSE_CONTROL, "Pendulum")),
    "any excursions": ("discover=null scouts=0 epsilon=0", (*SPARSE_CONTROL, "Pendulum")),
    "long excursions": (
        "max_segment=1 behaviour=excursions",
        (*PROBES, *SPARSE_CONTROL, "Long mine, copper", "MountainCar"),
    ),
    "scouts": ("scouts=0", ("25 rooms", "Long mine, copper")),
    "replayed successes": ("learner.successes=0", CORRIDOR),
    "recent replay": ("learner.recency=0", (*CORRIDOR, "FrozenLake", "CheetahRun")),
    "uncorrected traces": ("learner.uncorrected=0", PROBES),
    "a soft μ": ("temperature=0", PROBES),
    "wider gaps": ("network.gap_scale=1", PROBES),
    "Fourier features": ("network.waves=0", PROBES),
    "SOAP": ("learner.optimiser=adam", PROBES),
    "averaged weights": ("learner.averaging=1", ("25 rooms", "CheetahRun")),
    "history": ("history=false", ("T-maze 40", "PositionOnlyCartPole", "RepeatPrevious")),
    "the mission": ("domain.read_text=false", ("Fetch", "GoToLocal")),
}
