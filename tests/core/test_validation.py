import numpy as np
import pytest

from streamgmm.core.data.validation import BadValueError, fingerprint, validate

X = np.array([[1, 2], [np.nan, 4], [np.nan, np.nan], [np.inf, 0], [5, 6]])
W = np.array([1, 2, 4, 0, 8.0])


@pytest.mark.parametrize(
    ("missing", "kept", "dropped_weight"), [("drop", [0, 4], 6), ("marginalize", [0, 1, 4], 4)]
)
def test_each_row_is_kept_dropped_or_weightless(missing, kept, dropped_weight):
    rows, positions, tally = validate(X, W, missing)
    assert positions.tolist() == kept
    assert rows.incomplete == (missing == "marginalize")
    assert (tally.n_rows, tally.n_used, tally.n_dropped) == (5, len(kept), 4 - len(kept))
    assert (tally.weight, tally.dropped_weight) == (15 - dropped_weight, dropped_weight)


def test_the_first_fault_is_located():
    with pytest.raises(BadValueError) as caught:
        validate(X, W)
    assert (caught.value.row, caught.value.column) == (1, 0)


def test_tallies_add_across_units():
    total = sum(
        (validate(X[:1], np.array([w])).tally for w in (3e300, 1e300)), validate(X[:0], None).tally
    )
    assert total.in_user_units(total.weight) == pytest.approx(4e300)
    assert total.effective_size == pytest.approx(16 / 10)


def test_a_fingerprint_adds_over_blocks_and_notices_a_moved_weight():
    whole = fingerprint(X, W)
    assert (fingerprint(X[3:], W[3:]) + fingerprint(X[:3], W[:3])) % 2**64 == whole
    assert fingerprint(X, W[::-1]) != whole
