import sys

import torch

torch.manual_seed(int(sys.argv[2]))
x = torch.randn(4, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.01)
for _ in range(int(sys.argv[1])):
    optimizer.zero_grad()
    (x * x / 2).sum().backward()
    optimizer.step()
print("val loss", (x * x).sum().item())
