"""`Config`: the settings of a fit. It imports no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from lrnr_jax.training.rules import checked, largest


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of `fit`. Those left at None follow from the data.

    Attributes:
        width: M, the neurons in each hidden layer.
        rank: r for every weight and bias; or for each layer, r or a pair (r₁, r₂).
        depth: L, the number of layers, counting the output layer.
        activation: "tanh", "relu", "gelu" or "sine"; or one of them for each hidden layer.
        hyper_width: The width of the hypernetwork.
        hyper_depth: Its hidden layers; with 0 the coefficients are linear in time.
        head: Its last activation, "linear" or "relu".
        space_scale: How fast the first layer varies in space at the start.
        time_scale: How fast the hypernetwork varies with time at the start.
        parameter_scale: And with a family's parameters. Larger, it wanders between runs.
        steps: Train for this many steps. With `seed`, that repeats a fit exactly.
        seconds: Train for this long, compilation apart. With both, the first limit ends the fit.
        tol: Stop as soon as every field's relative L1 error on the training frames is under this.
            The limits on steps and seconds still hold.
        stop_early: Whether to stop once the error no longer falls. By default, if neither steps
            nor seconds are given.
        seed: Of the start and the batches.
        devices: Shard each batch over this many devices; by default one, or all of a cluster.
        batch_times: Frames in a batch.
        batch_points: Cells drawn from each of them.
        importance: The share of cells drawn where the error is large, and weighted to match.
        volume_power: The misfit weights a cell by its volume to this power. The paper has 0.
        optimizer: "soap" (with a long, Nesterov momentum), "plain-soap" or "adam".
        learning_rate: The largest rate.
        damping: Once the misfit is small, the rate falls as this power of it. By default 0.5 for
            a single run, and 0 for a family or if you set the rate.
        hyper_rate: The hypernetwork's rate, as a multiple of the common one.
        outer_rate: The rate of the first and last layers' factors, as a multiple of it.
        schedule: "linear" (warm up, then fall to zero) or "plateau" (§4.3.3).
        misfit: "l1", "mse", or "switch" from MSE to ℓ1 (4.13). By default ℓ1, but a
            switch if a field is nearly constant outside a small region.
        huber: ℓ1's corner is rounded over this share of each field's mean error.
        switch_threshold: τ of that switch; the paper has 5e-4 in 1d and 5e-3 in 2d.
        mollifier: w₀ of (4.12), as a fraction of the domain; in 1d only.
        orthogonality: λ_ortho of (4.10).
        sparsity: λ_sparse of (4.10).
        gamma: γ of (4.7).
        smoothness: The weight of a penalty on the coefficients' curvature between frames.
        parameter_smoothness: The weight of a penalty on the coefficients' third derivative by a
            family's parameters.
        pool_megabytes: The most data held on a device; more than that streams through it.
        periodic: The axes that repeat exactly, such as ("x",). The period follows from the mesh;
            "x=6.28" states it. By default, longitudes that go round the globe.
        background: Whether to store what does not move on the mesh, and fit only the rest. By
            default, for each field where that dwarfs the motion.

    >>> Config(width=64, rank=[4, (16, 8), 4], depth=3).rank
    (4, (16, 8), 4)
    """

    width: int | None = None
    rank: int | Sequence[int | Sequence[int]] | None = None
    depth: int | None = None
    activation: str | Sequence[str] | None = None
    hyper_width: int | None = None
    hyper_depth: int = 3
    head: str = "linear"
    space_scale: float | None = None
    time_scale: float | None = None
    parameter_scale: float = 0.05
    steps: int | None = None
    seconds: float | None = None
    tol: float | None = None
    stop_early: bool | None = None
    seed: int = 0
    devices: int | None = None
    batch_times: int | None = None
    batch_points: int | None = None
    importance: float | None = None
    volume_power: float = 1.0
    optimizer: str = "soap"
    learning_rate: float | None = None
    damping: float | None = None
    hyper_rate: float | None = None
    outer_rate: float = 0.3
    schedule: str = "linear"
    misfit: str | None = None
    huber: float = 0.7
    switch_threshold: float = 1e-2
    mollifier: float | None = None
    orthogonality: float = 1e-2
    sparsity: float = 0.0
    gamma: float = 1.05
    smoothness: float | None = None
    parameter_smoothness: float = 0.3
    pool_megabytes: float = 256.0
    periodic: str | Sequence[str] | None = None
    background: bool | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            left_open = value is None and field.default is None
            if not left_open:
                object.__setattr__(self, field.name, checked(field.name, value))
        if self.depth is not None:
            _check_entries("rank", self.rank, self.depth, self.depth)
            # The output layer has no activation.
            _check_entries("activation", self.activation, self.depth - 1, self.depth)
        if self.width and self.rank and largest(self.rank) > self.width:
            raise ValueError(f"rank {self.rank} exceeds width {self.width}; lower it, or widen")


def _check_entries(name: str, value: object, wanted: int, depth: int) -> None:
    if isinstance(value, tuple) and len(value) != wanted:
        raise ValueError(f"{name} has {len(value)} entries, but depth {depth} calls for {wanted}")
