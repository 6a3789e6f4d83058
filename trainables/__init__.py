"""Ready-made tasks. Each function returns a Task; `data` is the folder that holds its data set."""

from trainables.small_images import digits, fashion_mnist_lenet, fashion_mnist_mlp, mnist_lenet

__all__ = ["digits", "fashion_mnist_lenet", "fashion_mnist_mlp", "mnist_lenet"]
