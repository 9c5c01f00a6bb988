package httpcache_test

import (
	"bufio"
	"net/http"
	"net/http/httptest"
	"net/textproto"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/httpcache"
)

// Whatever fields a request and its response have, a client gets the origin's
// content or an answer that it asked for, cold and warm.
func FuzzExchange(f *testing.F) {
	f.Add("/a?b=1", "Range: bytes=1-2,5-\nAccept-Encoding: gzip", "Cache-Control: max-age=60\nVary: Accept-Encoding\nEtag: \"1\"")
	f.Add("/%2f", "If-None-Match: *\nX-Forwarded-Host: x", "CDN-Cache-Control: no-cache\nEtag: W/\"1\"\nCache-Groups: \"g\"")
	n := startNode(f, nil)
	cached := httpcache.Middleware(n, httpcache.Options{IgnoreQueryOrder: true, IgnoreQueryParams: []string{"u*"}})
	f.Fuzz(func(t *testing.T, target, request, response string) {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader("GET " + target + " HTTP/1.1\nHost: h\n" + request + "\n\n")))
		fields, err2 := textproto.NewReader(bufio.NewReader(strings.NewReader(response + "\n\n"))).ReadMIMEHeader()
		if err != nil || err2 != nil || r.Method != http.MethodGet {
			return
		}
		h := cached(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			for name, values := range fields {
				w.Header()[name] = values
			}
			w.Header().Del("Content-Length")
			write(w, digits)
		}))
		for range 2 {
			w := httptest.NewRecorder()
			h.ServeHTTP(w, r.Clone(t.Context()))
			cause := map[int]string{206: "range", 416: "range", 304: "if-", 504: "only-if-cached"}[w.Code]
			if w.Code == http.StatusOK && w.Body.String() != digits || w.Code != http.StatusOK && (cause == "" || !strings.Contains(strings.ToLower(target+request), cause)) {
				t.Fatalf("got %d %q", w.Code, w.Body)
			}
		}
		if _, err := httpcache.Purge(t.Context(), n, httpcache.Options{}, httpcache.Selection{All: true}); err != nil {
			t.Fatal(err)
		}
	})
}
