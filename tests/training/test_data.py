import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from gbflow.simulator import TrainingSet, write_training_set
from gbflow.training.data import SHARDS_PER_BLOCK, BlockSampler, GalaxyData


def galaxies_seen(sampler):
    return [np.concatenate(block)[rows.numpy()] for block, rows in sampler]


@given(st.integers(0, 50), st.integers(3, 400), st.integers(1, 30), st.integers(1, 40), st.integers(1, 3))
def test_processes_share_an_epoch_evenly_and_hold_little_at_once(start, size, shard, batch, world):
    samplers = [BlockSampler(range(start, start + size), shard, batch, rank, world) for rank in range(world)]
    batches = [galaxies_seen(sampler) for sampler in samplers]
    assert {len(own) for own in batches} == {len(samplers[0])}
    seen = np.concatenate([np.concatenate(own) for own in batches])
    assert len(set(seen)) == len(seen) == size - size % world
    assert start <= seen.min() and seen.max() < start + size
    assert max(sum(map(len, block)) for block, _ in samplers[0]) <= max(SHARDS_PER_BLOCK * shard, batch)


def test_each_epoch_has_its_own_order():
    sampler, orders = BlockSampler(range(500), 20, 16, 0, 1), []
    for epoch in (0, 1, 0):
        sampler.set_epoch(epoch)
        orders.append(np.concatenate(galaxies_seen(sampler)).tolist())
    assert orders[0] == orders[2] != orders[1]


def test_batches_hold_the_file_s_rows_and_share_no_hyperparameters_with_validation(small_problem, tmp_path):
    write_training_set(tmp_path / "set.h5", small_problem, points=5000, realisations=3)
    data, stored = GalaxyData(str(tmp_path / "set.h5"), 700, 0.25), TrainingSet.load(tmp_path / "set.h5")
    held_out, training = (
        torch.cat([torch.cat([b["parameters"][:, [0, 2]], b["count"]], dim=1) for b in loader]).numpy()
        for loader in (data.val_dataloader(), data.train_dataloader())
    )
    assert (len(held_out), len(training)) == (3750, 11_250)
    assert not {tuple(row) for row in held_out[:, :2]} & {tuple(row) for row in training[:, :2]}
    encoded = np.repeat(stored.parameters, 3, axis=0)
    expected = np.column_stack([encoded, stored.n_resolved.reshape(-1, 8)]).astype(np.float32)
    np.testing.assert_allclose(
        np.unique(np.vstack([held_out, training]), axis=0), np.unique(expected, axis=0), atol=1e-6
    )
