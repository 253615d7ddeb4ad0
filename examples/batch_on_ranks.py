"""Share one large batch estimate among GPUs, or among CPU processes where there is none.

torchrun --nproc-per-node 2 examples/batch_on_ranks.py
"""

import os

import torch
import torch.distributed as dist

import torchqmcsde as tq

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

problem = tq.problems.paper_basket(4)
starts = torch.linspace(-0.5, 0.5, 1025 if device.type == "cuda" else 9, dtype=torch.float64, device=device)
x0 = starts[:, None].expand(-1, 4)  # every rank passes the same inputs
estimate = tq.expectation(problem.sde, problem.payoff, x0, 1.0, atol=1e-3, group=dist.group.WORLD)
if dist.get_rank() == 0:
    print(f"{dist.get_world_size()} ranks on {device.type}: {estimate}")
    print(f"From 0: {estimate.value[len(x0) // 2]:.4f}; the reference is {problem.reference}")
dist.destroy_process_group()
