"""Reads that serve many boxes, and the packs that they fill."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.engine.blocks import Box
from chunkfinder.volumes import sweep as sweeping
from chunkfinder.volumes.sweep import cell_shape, sweep
from chunkfinder.volumes.volume import ArrayVolume

SHAPE = (12, 14, 20)
corners = st.tuples(*(st.integers(0, n) for n in SHAPE))


@given(
    st.lists(st.tuples(corners, corners), min_size=1, max_size=8),
    st.tuples(*[st.integers(2, 20)] * 3),
    st.sampled_from([0, 30, 1 << 17]),
)
def test_each_voxel_of_each_box_is_served_once_and_in_order(monkeypatch, boxes, cell, overhead):
    monkeypatch.setattr(sweeping, "_READ_OVERHEAD", overhead)
    start, stop = np.sort(boxes, axis=1).transpose(1, 0, 2)
    served, wanted = np.zeros((2, len(boxes), *SHAPE), int)
    for row in range(len(boxes)):
        wanted[row][Box(start[row], stop[row]).slices] = 1
    for box, pieces in sweep(ArrayVolume(np.zeros(SHAPE, np.float32)), start, stop, cell):
        assert 0 < box.size <= math.prod(cell)
        assert (np.diff(pieces[:, 0]) > 0).all()
        for row, *ends in pieces.tolist():
            piece = Box(tuple(ends[:3]), tuple(ends[3:]))
            assert piece.overlap(box) == piece
            assert not served[row][ends[0] :, *piece.slices[1:]].any()
            served[row][piece.slices] += 1
    np.testing.assert_array_equal(served, wanted)


def test_boxes_share_a_read_where_it_would_bring_in_their_rows_anyway():
    volume = ArrayVolume(np.zeros((64, 32, 1000), np.float32))
    start = np.array([[0, 0, 0], [0, 0, 490], [0, 0, 990]])
    stop = start + np.array([64, 32, 10])
    assert len(list(sweep(volume, start, stop, volume.shape))) == 3
    volume.align = (1, 1, 4096)
    assert [box for box, _ in sweep(volume, start, stop, volume.shape)] == [Box.of(volume.shape)]


def test_a_cell_spans_the_axes_that_a_read_computes_whole():
    volume = ArrayVolume(np.zeros((300, 200, 100), np.float32))
    volume.whole = (True, False, False)
    cell = cell_shape(volume, (40, 40, 40))
    assert cell[0] == 300
    assert math.prod(cell) <= 40**3
