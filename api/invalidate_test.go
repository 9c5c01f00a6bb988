package api_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/api"
	"github.com/hearsay-cache/hearsay/httpcache"
)

func TestInvalidateWithoutACacheMeansEveryCache(t *testing.T) {
	f := start(t, api.Options{})
	for body, want := range map[string]int64{
		`{"tags":["t"]}`: 1, `{"cache":"a","tags":["t"]}`: 2, `{"urls":["HTTP://Example.com:80/p"]}`: 1,
		`{"all":true}`: 0, `{"cache":"a","all":true}`: 1, `{"cache":"b","keys":["k"],"tags":null,"soft":false}`: 2,
	} {
		f.want(204, "", "PUT", "/v1/caches/a/keys/k?tag=t&url=http://example.com/p", "v")
		f.want(204, "", "PUT", "/v1/caches/b/keys/k?tag=t&url=http://example.com/p", "v")
		f.want(204, "", "PUT", "/v1/caches/a/keys/plain", "v")
		f.want(200, "confirmed", "POST", "/v1/invalidate", body)
		var left int64
		for _, path := range []string{"a/keys/k", "b/keys/k", "a/keys/plain"} {
			if f.do("GET", "/v1/caches/"+path, nil).status == 200 {
				left++
			}
		}
		if left != want {
			t.Errorf("%s leaves %d objects, want %d", body, left, want)
		}
	}
}

func TestMalformedInvalidationChangesNothing(t *testing.T) {
	f := start(t, api.Options{})
	f.want(204, "", "PUT", key+"?tag=t", "v")
	for body, cause := range map[string]string{
		``: "JSON object", `["t"]`: "JSON object", `{"tags":["t"]`: "JSON object", `{"tags":["t"]}{"all":true}`: "JSON object",
		`{}`: "nothing to invalidate", `{"tag":["t"]}`: "not one of", `{"tags":"t"}`: "a list of strings", `{"all":"yes"}`: "true or false",
		`{"tags":["u"],"tags":["t"]}`: "twice", `{"keys":["k"]}`: `needs "cache"`, `{"tags":["t",""]}`: "empty", `{"tags":["t",7]}`: "expected a string",
		`{"tags":["t"],"urls":["/p"]}`: "absolute", "{\"tags\":[\"t\",\"\xff\"]}": "base64", `{"tags":["t","\ud800"]}`: "base64",
	} {
		f.want(400, cause, "POST", "/v1/invalidate", body)
	}
	if status := f.raw("POST /cache/v1/invalidate HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1048577\r\n\r\n"); status != 413 {
		t.Errorf("an oversized body gives %d", status)
	}
	f.want(200, "v", "GET", key, "")
}

func TestURLsAreFoundAsTheHTTPCacheStoresThem(t *testing.T) {
	options := httpcache.Options{IgnoreQueryParams: []string{"utm_*"}}
	f := start(t, api.Options{HTTPCache: options})
	httpcache.Middleware(f.node, options)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Surrogate-Key", "page")
		_, _ = io.WriteString(w, "hello")
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://example.com/p?utm_a=1", nil))

	const lookup = "/v1/lookup?url=http://example.com/p%3Futm_b=2"
	f.want(200, `"tags":["page"],"status":200`, "GET", lookup, "")
	f.want(200, "", "POST", "/v1/invalidate", `{"urls":["http://example.com/p?utm_c=3"]}`)
	f.want(404, "not in the cache", "GET", lookup, "")
	f.want(400, "either", "GET", lookup+"&key=k", "")
}

// No request may make the handler fail on its own account.
func FuzzRequests(f *testing.F) {
	f.Add("PUT", "/v1/caches/c/keys/k", "ttl=1s&tag=a", "v")
	f.Add("POST", "/v1/invalidate", "", `{"cache":"c","keys":[{"base64":"aw=="}],"urls":["http://a/"]}`)
	f.Add("GET", "/v1/lookup", "url=http://a/", "")
	handler := start(f, api.Options{ExternalAuth: true}).handler
	f.Fuzz(func(t *testing.T, method, path, query, body string) {
		if path == "/v1/events" || path == "/v1/config" {
			return // One never ends, and the other would change the node under later inputs.
		}
		request, recorder := httptest.NewRequest(http.MethodGet, "/", strings.NewReader(body)), httptest.NewRecorder()
		request.Method, request.URL.Path, request.URL.RawQuery = method, path, query
		if handler.ServeHTTP(recorder, request); recorder.Code >= 500 {
			t.Errorf("got %d %s", recorder.Code, recorder.Body)
		}
	})
}
