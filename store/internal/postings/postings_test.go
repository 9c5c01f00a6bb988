package postings

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hearsay-cache/hearsay/internal/arena"
)

func TestAgainstASortedSlice(t *testing.T) {
	for _, distinct := range []uint64{3, 1 << 40} { // Equal numbers span pages.
		a := arena.New(1 << 30)
		s := New(a)
		rng := rand.New(rand.NewPCG(distinct, 0))
		var want []uint64
		for step := 0; step < 10_000 || len(want) > 0; step++ {
			n := rng.Uint64N(distinct)
			at, _ := slices.BinarySearch(want, n)
			if got, ok := s.Ceiling(n); ok != (at < len(want)) || ok && got != want[at] {
				t.Fatalf("step %d: the ceiling of %d is %d, %v", step, n, got, ok)
			}
			if len(want) == 0 || step < 10_000 && rng.IntN(4) > 0 {
				s.Insert(n)
				want = slices.Insert(want, at, n)
			} else {
				at = rng.IntN(len(want))
				s.Delete(want[at])
				want = slices.Delete(want, at, at+1)
			}
		}
		if a.Used() != 0 {
			t.Errorf("an empty set takes %d bytes", a.Used())
		}
		a.Close()
	}
}
