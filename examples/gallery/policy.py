"""Learn to park a hovercraft with limited thrust, by gradient descent through its simulated runs. It needs PyTorch.

The policy is a small convex problem, which picks the thrust that costs least now plus a quadratic value of the next
state. At first that value is the next step's cost alone, so the craft only brakes.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import torch
from frame import run
from matplotlib.axes import Axes

from cvxpd.torch import Layer

#: The state is the position and then the velocity, in a plane.
A, B = np.kron([[1, 0.3], [0, 1]], np.eye(2)), np.kron([[0], [0.3]], np.eye(2))


def main(small: bool, axes: Sequence[Axes]) -> None:
    thrust, state, root = cp.Variable(2), cp.Parameter(4), cp.Parameter((4, 4))
    cost = 0.1 * cp.sum_squares(thrust) + cp.sum_squares(root @ (A @ state + B @ thrust))
    policy = Layer(cp.Problem(cp.Minimize(cost), [cp.norm(thrust) <= 1]), parameters=[state, root], variables=[thrust])

    def simulate(value_root: torch.Tensor, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The mean cost of a step in a batch of runs, and their states."""
        states, total = [torch.tensor(np.random.default_rng(seed).normal(0, [2, 2, 0.7, 0.7], (16, 4)))], 0.0
        for _ in range(20):
            (push,) = policy(states[-1], value_root)
            states.append(states[-1] @ torch.tensor(A.T) + push @ torch.tensor(B.T))
            total = total + states[-1].square().sum() + 0.1 * push.square().sum()
        return total / (16 * 20), torch.stack(states).detach()

    first = torch.eye(4, dtype=torch.float64)
    learnt, losses = first.clone().requires_grad_(), []
    optimiser = torch.optim.Adam([learnt], lr=0.05)
    for _ in range(5 if small else 25):
        optimiser.zero_grad()
        loss, _ = simulate(learnt, seed=0)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    (before, drifting), (after, parking) = (simulate(value_root.detach(), seed=1) for value_root in (first, learnt))
    print(f"cost of new runs {before:.2f} at first, and {after:.2f} after learning")

    left, right = axes
    left.plot(losses)
    left.set(title="Each update goes back through every solve", xlabel="update", ylabel="cost of the training runs")
    for states, colour, label in ((parking, "C0", "learnt"), (drifting, "C1", "at first")):
        right.plot(*states.numpy()[..., :2].transpose(2, 0, 1), color=colour, linewidth=1)
        right.plot(*states.numpy()[-1, :, :2].T, "o", color=colour, markersize=4, label=label)
    right.set(title="New runs, and where they end", aspect="equal")
    right.legend()


if __name__ == "__main__":
    run(main, __doc__)
