package httpcache_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/hearsay-cache/hearsay/httpcache"
)

// sink is a ResponseWriter that costs nothing.
type sink struct {
	header http.Header
	wrote  int
}

func (s *sink) Header() http.Header { return s.header }
func (s *sink) WriteHeader(int)     {}
func (s *sink) Write(p []byte) (int, error) {
	s.wrote += len(p)
	return len(p), nil
}

// hitter returns a function that makes one hit on a proxy, without net/http's server.
func hitter(tb testing.TB, size int) func() {
	origin := serve(tb, content(noise(size), `ETag: "1"`))
	proxy := newProxy(tb, startNode(tb, nil), httpcache.ProxyOptions{Origin: origin.URL})
	r, w := httptest.NewRequest(http.MethodGet, "/page", nil), &sink{header: http.Header{}}
	set(r.Header, "Accept: */*", "Accept-Encoding: gzip", "User-Agent: bench")
	proxy.ServeHTTP(w, r)
	origin.Close()
	return func() {
		clear(w.header)
		w.wrote = 0
		if proxy.ServeHTTP(w, r); w.wrote != size {
			tb.Fatalf("wrote %d bytes: %v", w.wrote, w.header)
		}
	}
}

func BenchmarkProxyHit(b *testing.B) {
	for _, size := range []int{1 << 10, 100 << 10} {
		b.Run(fmt.Sprint(size>>10, "KiB"), func(b *testing.B) {
			hit := hitter(b, size)
			for b.ReportAllocs(); b.Loop(); {
				hit()
			}
		})
	}
}

func TestAHitAllocatesLittle(t *testing.T) {
	if allocs := testing.AllocsPerRun(200, hitter(t, 100<<10)); allocs > 4 {
		t.Errorf("a hit makes %v allocations, want at most 4", allocs)
	}
}
