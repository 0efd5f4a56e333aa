"""Fashion-MNIST, and what stands in for it under --tiny, which must not download anything."""

from examples import real_data

TINY_IMAGES = 200


def fashion_mnist(train=True, tiny=False):
    """Images and their labels: all of Fashion-MNIST, or a few of MNIST if `tiny`."""
    if not tiny:
        return real_data.fashion_mnist(train)
    rows = slice(TINY_IMAGES) if train else slice(-TINY_IMAGES, None)
    return tuple(x[rows] for x in real_data.mnist())
