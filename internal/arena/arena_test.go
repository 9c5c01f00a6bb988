package arena

import "testing"

func TestFreedPagesStayWithinTheLimitAndGoBack(t *testing.T) {
	for _, limit := range []int64{8 << 20, hugeFrom + 8<<20} {
		a := New(limit)
		var slabs []Page
		for one := (Need{Slabs: 1}); a.Hold(one); a.Unhold(one) {
			slabs = append(slabs, a.Alloc(Slab))
			*At[Page](a, slabs[len(slabs)-1].Addr()) = slabs[len(slabs)-1]
			a.FaultAhead()
		}
		if a.Used() > limit || a.Used() <= limit-Slab.Cost() {
			t.Fatalf("%d bytes are used of %d", a.Used(), limit)
		}
		// Every other slab is freed, and blocks take their place.
		for i := 0; i < len(slabs); i += 2 {
			a.Free(Slab, slabs[i])
		}
		var chains []Page
		for chain := a.AllocChain(25); chain != 0; chain = a.AllocChain(25) {
			if chains = append(chains, chain); a.Used()+a.Cached() > limit+Slack(limit) {
				t.Fatalf("%d bytes are used and %d cached, of %d", a.Used(), a.Cached(), limit)
			}
		}
		for _, chain := range chains {
			a.FreeChain(chain)
		}
		if a.Trim(0); a.Used() != int64(len(slabs)/2)*Slab.Cost() || a.Cached() > limit/100 {
			t.Errorf("in the end %d bytes are used, and %d cached", a.Used(), a.Cached())
		}
		for i := 1; i < len(slabs); i += 2 {
			if *At[Page](a, slabs[i].Addr()) != slabs[i] {
				t.Fatalf("slab %d lost its contents when its neighbours were given back", i)
			}
		}
		a.Close()
	}
}
