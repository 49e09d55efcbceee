"""What a run says at its start about how it reads the observations, and how it explores."""

from qbeta_torch.agent.choices import FactoredChoices
from qbeta_torch.agent.encoders import encoder_text
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.agent.policy import Policy
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout

DISCOVERY = {
    "novelty": "To explore, it also discovers an option that seeks rarely visited states.",
    "eigen": "It also discovers {count} eigenoptions, which it explores with and keeps for reuse.",
}


def network_overview(config: Config, domain: Domain, policy: Policy) -> list[str]:
    network, leaves = policy.network, policy.describe.layout.leaves.values()
    lines = [
        f"{leaf.name} is read as {leaf.part}: {encoder_text(encode)}."
        for leaf, encode in zip(leaves, network.encoders, strict=False)
    ]
    body = "your own network" if config.network.body else f"layers of {config.network.hidden}"
    weights = sum(parameter.numel() for parameter in network.parameters())
    inputs = "With the episode's memory, this" if policy.memories else "This"
    outputs = f"{network.choices.width} options"
    if isinstance(network.choices, FactoredChoices):
        sizes = network.choices.sizes
        outputs = f"{len(sizes)}-dimensional actions, with up to {max(sizes)} levels in a dimension"
    if isinstance(policy, ExactPolicy):
        actions = policy.actions
        outputs = f"an actor and its critics of {len(actions.real)}-dimensional real-valued actions"
        outputs += f" with {len(actions.listed)} finite part(s)" * bool(actions.width)
    if network.waves:
        lines.append(f"The numbers also get {len(network.waves.phases)} learned Fourier features.")
    lines.append(f"{inputs} feeds {body}, for {outputs} ({weights:,} weights).")
    lines.append(
        f"It runs with num_envs={config.num_envs} "
        f"learner.replay_ratio={config.learner.replay_ratio:.3g} "
        f"learner.learning_rate={config.learner.learning_rate:g} "
        f"buffer.capacity={config.buffer.capacity} "
        f"network.frequency={config.network.frequency:g} "
        f"network.gap_scale={config.network.gap_scale:g}."
    )
    lines += [
        DISCOVERY[kind].format(count=2 * config.discovery.eigenfunctions)
        if isinstance(kind, str)
        else "It also explores with the options of your own discovery method."
        for kind in config.discovers
    ]
    lines += ["Your guide acts in some of the training episodes."] * bool(config.guide)
    lines += ["It also replays your logged episodes."] * bool(config.demos)
    lines += ["It also replays episodes with the goals that they reached."] * config.hindsight
    return lines + ([domain.engine_note] if domain.engine_note else [])


def notices(config: Config, domain: Domain, policy: Policy) -> list[str]:
    found = list(domain.notices)
    if config.network.body and config.domain.observe_as is None:
        auto = ObservationLayout(
            domain.observation_space, Reading("auto", tables=True), domain.hints
        )
        for old, new in zip(policy.describe.layout.leaves.values(), auto.parts, strict=True):
            if (old.part.shape, old.part.sizes) != (new.shape, new.sizes):
                found.append(
                    f"Your network gets {old.name} as {old.part}. With domain.observe_as=auto it "
                    f"would be read as {new}."
                )
    return found
