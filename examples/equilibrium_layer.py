"""Train a deep equilibrium layer, z = tanh(W z + U x), to tell two rings apart.

Run it with `python -m examples.equilibrium_layer`. It needs torch.
"""

import math

import torch

import aaa_array


class Equilibrium(torch.nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.inject, self.read = torch.nn.Linear(inputs, width), torch.nn.Linear(width, 1)
        self.weight = torch.nn.Parameter(torch.randn(width, width))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        w = 0.9 * self.weight / torch.linalg.matrix_norm(self.weight, 2)  # the layer then contracts
        drive = self.inject(x)

        def layer(z: torch.Tensor) -> torch.Tensor:
            return torch.tanh(z @ w + drive)

        # Each sample has a memory and a tolerance of its own. The second call only adds the gradient.
        with torch.no_grad():
            found = aaa_array.batch.fixed_point(layer, torch.zeros_like(drive), atol=1e-5)
        assert found.success.all()
        z = aaa_array.implicit.fixed_point(layer, found.x, rtol=1)
        return self.read(z).squeeze(1)


def main() -> None:
    torch.manual_seed(0)
    labels, angles = (torch.arange(64) % 2).float(), 2 * math.pi * torch.rand(64)
    points = (1 + labels)[:, None] * torch.stack((angles.cos(), angles.sin()), 1) + 0.1 * torch.randn(64, 2)
    model, losses = Equilibrium(2, 24), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for step in range(60):
        loss = torch.nn.functional.binary_cross_entropy_with_logits(model(points), labels)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        if step % 10 == 9:
            print(f"step {step + 1:2}  loss {losses[-1]:.4f}")
    assert losses[-1] < losses[0] / 10


if __name__ == "__main__":
    main()
