package api_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/hearsay-cache/hearsay/api"
)

func TestTokenGuardsAllButHealthAndThePage(t *testing.T) {
	ok := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	f := start(t, api.Options{Token: "right", Metrics: ok, Debug: ok})
	for _, path := range []string{"/v1/stats", "/v1/members", "/v1/caches", "/v1/config", "/v1/events", "/metrics", "/debug/pprof/"} {
		if got := f.want(401, "needs its token", "GET", path, ""); got.header.Get("WWW-Authenticate") == "" {
			t.Errorf("%s: no challenge", path)
		}
		f.want(401, "wrong", "GET", path, "", "Authorization", "Bearer righ")
		f.want(200, "", "HEAD", path, "", "Authorization", "bearer right", "Host", "cache.example")
	}
	f.want(401, "", "PUT", "/v1/caches/c/keys/k", "v")
	f.want(401, "", "POST", "/v1/invalidate", `{"all":true}`)
	for _, path := range []string{"/healthz", "/readyz", "/"} {
		f.want(200, "", "GET", path, "")
	}
}

func TestWebPagesCannotCallTheAPI(t *testing.T) {
	f := start(t, api.Options{})
	const key = "/v1/caches/c/keys/k"
	f.want(204, "", "PUT", key, "<script>alert(1)</script>", "Content-Type", "text/html")
	for _, header := range [][]string{
		{"Sec-Fetch-Site", "cross-site"},
		{"Sec-Fetch-Site", "same-site"}, // Another port of localhost.
		{"Origin", "http://page.example"},
		{"Origin", "null"},
		{"Host", "rebound.example:7380", "Origin", "http://rebound.example:7380", "Sec-Fetch-Site", "same-origin"},
		{"Host", "localhost.rebound.example"},
	} {
		f.want(403, "", "POST", "/v1/invalidate", `{"all":true}`, header...)
		f.want(403, "", "GET", key, "", header...)
	}
	for _, header := range [][]string{{"Host", "LOCALHOST:1"}, {"Host", "[::1]:1"}, {"Origin", f.server.URL}, {"Sec-Fetch-Site", "none"}} {
		got := f.want(200, "<script>", "GET", key, "", header...).header
		if got.Get("Content-Type") != "application/octet-stream" || got.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("a value is served with %v", got)
		}
	}
}

func TestClientsOffLoopbackNeedATokenOrExternalAuth(t *testing.T) {
	for _, external := range []bool{false, true} {
		handler := start(t, api.Options{ExternalAuth: external}).handler
		for remote, local := range map[string]bool{
			"192.0.2.1:1234": false, "192.0.2.1": false, "[2001:db8::1]:1234": false, "[2001:db8::1]": false, "2001:db8::1": false,
			"127.0.0.1:1234": true, "127.0.0.1": true, "[::1]:1234": true, "::1": true, "[::ffff:127.0.0.1]:1234": true, "@": true,
		} {
			recorder, request := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://127.0.0.1/v1/stats", nil)
			request.RemoteAddr = remote
			want := http.StatusForbidden
			if local || external {
				want = http.StatusOK
			}
			if handler.ServeHTTP(recorder, request); recorder.Code != want {
				t.Errorf("from %s, with ExternalAuth %v: got %d, want %d", remote, external, recorder.Code, want)
			}
		}
	}
}
