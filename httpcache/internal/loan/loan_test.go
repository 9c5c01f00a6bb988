package loan

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

func TestASharedCopyIsNeverOutOfDate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, size = 64 << 20, 5 << 20 // Three copies fit in the share for buffers.
		cfg := config.Default()
		cfg.MemoryLimit = config.Bytes(limit)
		n, err := node.Start(t.Context(), cfg)
		if err != nil {
			t.Fatal(err)
		}
		defer n.Close()
		l := New(n, "c")
		var loans []Loan
		set := func(b byte) {
			if err := n.Set(t.Context(), "c", "k", bytes.Repeat([]byte{b}, size), node.SetOptions{TTL: 1500 * time.Millisecond, Tags: []string{"t"}}); err != nil {
				t.Fatal(err)
			}
		}
		borrow := func(want byte, wantErr error) Loan {
			t.Helper()
			loan, err := l.Borrow(t.Context(), "k")
			if !errors.Is(err, wantErr) || err == nil && bytes.Count(loan.Value, []byte{want}) != size {
				t.Fatalf("got %.1q, %v; want %q, %v", loan.Value, err, want, wantErr)
			}
			loans = append(loans, loan)
			return loan
		}

		set('a')
		first := borrow('a', nil)
		for i := range 2 { // The second is past recheck.
			time.Sleep(600 * time.Millisecond)
			if next := borrow('a', nil); &next.Value[0] != &first.Value[0] || next.Remaining != time.Duration(900-600*i)*time.Millisecond {
				t.Errorf("loan %d has a copy of its own, or %v to live", i, next.Remaining)
			}
		}
		if !l.Unchanged(t.Context(), "k", &first) {
			t.Error("the object counts as changed")
		}
		time.Sleep(600 * time.Millisecond)
		borrow(0, node.ErrMiss)
		set('b')
		borrow('b', nil)
		set('c')
		last := borrow('c', nil)
		if _, err := n.Invalidate(t.Context(), node.Invalidation{Tags: []string{"t"}}); err != nil {
			t.Fatal(err)
		}
		if l.Unchanged(t.Context(), "k", &last) {
			t.Error("an invalidated object counts as unchanged")
		}
		borrow(0, node.ErrMiss)
		set('d')
		borrow(0, ErrNoRoom)

		for i := range loans {
			l.Return(&loans[i])
			l.Return(&loans[i])
		}
		if !n.Reserve(limit/4) || n.Reserve(1) || len(l.shared) != 0 {
			t.Errorf("the reservations do not add up, or %d copies are left", len(l.shared))
		}
	})
}
