package index

import (
	"math/rand/v2"
	"testing"

	"github.com/hearsay-cache/hearsay/internal/arena"
)

func TestGrowsAndShrinksWithoutLosingEntries(t *testing.T) {
	a := arena.New(1 << 30)
	defer a.Close()
	var x Index
	x.Init(a, 64)
	rng := rand.New(rand.NewPCG(1, 0))
	const n = 100_000
	hashes := make([]uint32, n)
	has := func(i int, addr arena.Addr) bool {
		probe := x.Probe(hashes[i])
		found := probe.Next()
		for found != 0 && found != addr {
			found = probe.Next()
		}
		return found != 0
	}
	addr := func(i int) arena.Addr { return arena.Addr(i+1) << 20 }
	for i := range hashes {
		if hashes[i] = Hash(rng.Uint32()); i%10 == 9 {
			hashes[i] = hashes[i-1]
		}
		x.Insert(hashes[i], addr(i))
	}
	full := x.Bytes()
	for step, i := range rng.Perm(n) {
		if x.MarkHot(hashes[i], addr(i)); x.Hot(hashes[i]) != addr(i) {
			t.Fatalf("entry %d is not hot", i)
		}
		x.Move(hashes[i], addr(i), addr(i)+16)
		if has(i, addr(i)) || x.Hot(hashes[i]) != 0 || !has(i, addr(i)+16) {
			t.Fatalf("entry %d did not move", i)
		}
		x.MarkHot(hashes[i], addr(i)+16)
		if x.Delete(hashes[i], addr(i)+16); has(i, addr(i)+16) || x.Hot(hashes[i]) != 0 {
			t.Fatalf("entry %d was not deleted", i)
		}
		if step == n*9/10 && x.Bytes() > full/3 {
			t.Errorf("a tenth of the entries take %d of %d bytes", x.Bytes(), full)
		}
	}
	if full > 16*n || a.Used() != 0 {
		t.Errorf("it took %d bytes an entry, and takes %d when empty", full/n, a.Used())
	}
}
