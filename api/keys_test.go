package api_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/hearsay-cache/hearsay/api"
)

const key = "/v1/caches/c/keys/k"

// raw sends bytes that Go's client would not, ends its half of the connection, and returns the status.
func (f *fixture) raw(request string) int {
	f.t.Helper()
	conn, err := net.Dial("tcp", f.server.Listener.Addr().String())
	if err != nil {
		f.t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, request)
	_ = conn.(*net.TCPConn).CloseWrite()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		f.t.Fatal(err)
	}
	return response.StatusCode
}

func TestKeyLifecycle(t *testing.T) {
	f := start(t, api.Options{})
	if got := f.want(404, "not in the cache", "GET", key, ""); !strings.Contains(got.body, `"miss":true`) {
		t.Errorf("a miss is %s", got.body)
	}
	f.want(204, "", "PUT", key+"?ttl=1h&grace=1m&tag=a&tag=b&wait=true", "value")
	got := f.want(200, "", "HEAD", key, "").header
	if got.Get("Content-Length") != "5" || got.Get("Hearsay-State") != "fresh" || !strings.HasPrefix(got.Get("Hearsay-Remaining"), "3") {
		t.Errorf("HEAD gives %v", got)
	}
	f.want(200, `"tags":["a","b"],"grace":60,"preview":"value"`, "GET", "/v1/lookup?cache=c&key=k", "")
	f.want(404, "", "GET", "/v1/caches/other/keys/k", "")

	f.want(200, `{"confirmed":["solo"],"pending":[]}`, "POST", "/v1/invalidate", `{"tags":["b"],"soft":true}`)
	f.want(404, "?stale=true", "GET", key, "")
	if got := f.want(200, "value", "GET", key+"?stale=true", ""); got.header.Get("Hearsay-State") != "stale" {
		t.Errorf("a stale value has %v", got.header)
	}
	f.want(204, "", "DELETE", key+"?wait=true", "")
	f.want(404, "", "GET", key+"?stale=true", "")
	f.want(204, "", "DELETE", key, "")

	f.want(204, "", "PUT", key, "")
	if got := f.want(200, "", "GET", key, ""); got.body != "" || got.header.Get("Hearsay-Remaining") != "" {
		t.Errorf("an empty value with no expiry gives %+v", got)
	}
}

func TestKeysAreAnyBytes(t *testing.T) {
	f := start(t, api.Options{})
	keys := []string{"/", "//", ".", "..", "a/../b", "b", "a/b", "a%2Fb", "a+b", "a b", "?#", "\x00", "\xff\xfe", "\ufffd", "é", strings.Repeat("\xff", 8<<10)}
	for _, k := range keys {
		f.want(204, "", "PUT", "/v1/caches/a%2Fb/keys/"+url.PathEscape(k), k)
	}
	for _, k := range keys {
		if got, err := f.node.Get(t.Context(), "a/b", k); string(got) != k {
			t.Errorf("the key %.20q holds %.20q, %v", k, got, err)
		}
	}
	f.want(200, "a/../b", "GET", "/v1/caches/a%2Fb/keys/a/../b", "")
	if status := f.raw("PUT /cache/v1/caches/a%2Fb/keys/{\xff} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\nraw"); status != 204 {
		t.Errorf("a key with unencoded bytes gives %d", status)
	}
	f.want(200, "raw", "GET", "/v1/caches/a%2Fb/keys/%7B%FF%7D", "")

	f.want(200, "", "POST", "/v1/invalidate", `{"cache":"a/b","keys":[{"base64":"//4="},"..","\uFFFD"]}`)
	for _, gone := range []string{"%FF%FE", "..", "%EF%BF%BD"} {
		f.want(404, "not in the cache", "GET", "/v1/caches/a%2Fb/keys/"+gone, "")
	}
	f.want(200, ".", "GET", "/v1/caches/a%2Fb/keys/.", "")
}

func TestMalformedPutChangesNothing(t *testing.T) {
	f := start(t, api.Options{})
	f.want(204, "", "PUT", key, "old")
	for query, cause := range map[string]string{
		"ttl=30": "30s", "ttl=-1s": "negative", "ttl=0": "leave it out", "ttl=1s&ttl=2s": "twice", "grace=x": "grace",
		"tags=a": "not a parameter", "tag=a;b": "malformed", "tag=%zz": "malformed", "tag=": "tag is empty", "wait=maybe": "neither true nor false",
		"url=/relative": "absolute", "tag=" + strings.Repeat("t", 1025): "limit is 1024", strings.Repeat("tag=t&", 1025): "1025 tags",
	} {
		f.want(400, cause, "PUT", key+"?"+query, "new")
	}
	f.want(400, "key is empty", "PUT", "/v1/caches/c/keys/", "new")
	f.want(400, "cache name is empty", "PUT", "/v1/caches//keys/k", "new")
	f.want(400, "limit is 8192", "PUT", key+strings.Repeat("k", 8<<10), "new")
	for _, rest := range []string{
		" HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\ncut",
		" HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ncut\r\n",
		"?ttl=30 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n",
		"?url=ftp://a/ HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n",
		"?url=http://a/" + strings.Repeat("%FF", 3<<10) + " HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n",
	} {
		if status := f.raw("PUT /cache" + key + rest); status != 400 {
			t.Errorf("%.100q gives %d", rest, status)
		}
	}
	f.want(200, "old", "GET", key, "")
}

func TestPutTakesAnyURLThatCanBeInvalidated(t *testing.T) {
	f := start(t, api.Options{})
	const sale = "http://shop.example/50%-off"
	f.want(204, "", "PUT", key+"?url="+url.QueryEscape(sale), "value")
	f.want(200, "", "POST", "/v1/invalidate", `{"urls":["`+sale+`"]}`)
	f.want(404, "not in the cache", "GET", key, "")
}

func TestOversizedPutRemovesTheOldValue(t *testing.T) {
	f := start(t, api.Options{})
	for name, rest := range map[string]string{
		"announced and never sent": fmt.Sprintf("Content-Length: %d\r\n\r\n", largest+1),
		"chunked":                  fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", largest+1, strings.Repeat("x", largest+1)),
	} {
		f.want(204, "", "PUT", key, "old")
		if status := f.raw("PUT /cache" + key + " HTTP/1.1\r\nHost: localhost\r\n" + rest); status != 413 {
			t.Errorf("%s: got %d", name, status)
		}
		f.want(404, "", "GET", key+"?stale=true", "")
	}
}

// Together these transfers need far more than the quarter of the limit that buffers may have.
func TestLargeTransfersTakeTurns(t *testing.T) {
	f := start(t, api.Options{})
	var clients sync.WaitGroup
	for i := range 16 {
		clients.Go(func() {
			value := strings.Repeat(string(rune('a'+i)), largest>>(i%4))
			path := key + value[:1]
			body := io.Reader(strings.NewReader(value))
			if i < 8 {
				body = io.MultiReader(body) // Hides the length.
			}
			if got := f.do("PUT", path, body); got.status != 204 {
				t.Errorf("PUT of %d bytes: %d %s", len(value), got.status, got.body)
			}
			// A 404 is right if it has been evicted already.
			if got := f.do("GET", path, nil); got.status != 404 && got.body != value {
				t.Errorf("GET of %d bytes: %d with %d bytes", len(value), got.status, len(got.body))
			}
		})
	}
	clients.Wait()
	f.server.Close() // Waits for the handlers.
	if hits := f.node.Stats().Hits; hits == 0 || !f.node.Reserve(2*largest) {
		t.Errorf("%d hits, or a reservation was not given back", hits)
	}
}
