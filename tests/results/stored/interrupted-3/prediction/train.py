import time

import torch

x = torch.ones(4, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.001)
epochs = 1
for _epoch in range(epochs):
    for _batch in torch.utils.data.DataLoader(range(300)):
        optimizer.zero_grad()
        (x * x / 2).sum().backward()
        optimizer.step()
        time.sleep(0.03)
    print("val loss", (x * x).sum().item())
