"""The exact solution of the problem that a config describes."""

from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.code import Objects
from qbeta_torch.config.schema import Config, Fading
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.exact import Solution, reachable_model, solve_exactly
from qbeta_torch.reference.solver import Solver


def solve_config(config: Config, objects: Objects) -> Solution:
    if config.temperature.end if isinstance(config.temperature, Fading) else config.temperature:
        raise InputError("The solver finds the values of a greedy μ. Expected temperature=0.")
    problem = build_problem(config, objects)
    if problem.learned.networks:
        raise InputError("There is nothing to solve until the options have been learned.")
    model = reachable_model(problem.domain)
    solver = Solver(model, problem.options, config.gamma, config.epsilon_opt)
    return solve_exactly(solver, problem.beta, config.target_policy == "greedy")
