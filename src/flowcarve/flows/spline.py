"""The monotone rational-quadratic spline (Durkan et al. 2019, arXiv:1906.04032)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

BOUND = 4.0  # the map is the identity outside [-BOUND, BOUND]
NARROWEST = 2e-3
UNIT = math.log(math.e - 1)  # softplus(UNIT) = 1


def spline(x: Tensor, raw: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
    """Map x (stack, m, batch) by raw parameters (stack, m, 3 * bins - 1, batch).

    Returns the image and its log-derivative. Zero parameters give the identity.
    """
    bins = (raw.shape[2] + 1) // 3
    sizes, slopes = raw.split([2 * bins, bins - 1], dim=2)
    shares = sizes.unflatten(2, (2, bins)).softmax(dim=3)
    # A product with this matrix is a cumulative sum that starts at 0, and faster than cumsum.
    steps = torch.ones(bins + 1, bins, dtype=x.dtype, device=x.device).tril(-1)
    floor = NARROWEST * steps.sum(dim=1, keepdim=True)
    knots = (steps * (2 * BOUND * (1 - bins * NARROWEST))) @ shares + (2 * BOUND * floor - BOUND)
    inside = x.clamp(-BOUND, BOUND)
    with torch.no_grad():
        index = (inside.unsqueeze(2) >= knots[:, :, int(inverse), 1:-1]).sum(dim=2, keepdim=True)
        ends = torch.cat([index, index + 1], dim=2)
    corners = knots.gather(3, ends.unsqueeze(2).expand(-1, -1, 2, -1, -1))
    x0, x1, y0, y1 = corners.flatten(2, 3).unbind(2)
    d0, d1 = softplus(pad(slopes, (0, 0, 1, 1)).gather(2, ends) + UNIT).unbind(2)
    width, height = x1 - x0, y1 - y0
    slope = height / width
    bend = d0 + d1 - 2 * slope
    if inverse:
        rise = inside - y0
        a, b = height * (slope - d0) + rise * bend, height * d0 - rise * bend
        t = 2 * slope * rise / (b + (b * b + 4 * a * slope * rise).clamp_min(0).sqrt())
    else:
        t = (inside - x0) / width
    middle, square = t * (1 - t), t * t
    divisor = slope + bend * middle
    top = d1 * square + 2 * slope * middle + d0 * (1 - t) ** 2
    log_slope = (top * (slope / divisor) ** 2).log()
    if inverse:
        return x0 + t * width + (x - inside), -log_slope
    return y0 + height * (slope * square + d0 * middle) / divisor + (x - inside), log_slope
