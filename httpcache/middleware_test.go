package httpcache_test

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hearsay-cache/hearsay/httpcache"
)

func TestOuterHandlersKeepTheirOwnFields(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("/items/{id}", func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["cache-control"] = []string{"max-age=60"}
		set(w.Header(), "Vary: Accept")
		write(w, "<html>")
	})
	cached := httpcache.Middleware(startNode(t, nil), httpcache.Options{})(mux)
	var count atomic.Int64
	patterns := make(chan string, 2)
	server := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id := count.Add(1)
		set(w.Header(), fmt.Sprint("X-Request-Id: ", id), fmt.Sprint("Set-Cookie: visit=", id), "Vary: Origin")
		cached.ServeHTTP(w, r)
		patterns <- r.Pattern
	}))
	for i, how := range []string{"stored", "hit"} {
		roundTrip(t, server.Client().Transport, http.MethodGet, server.URL+"/items/1").is(200, "<html>").came(how).has(
			fmt.Sprint("X-Request-Id: ", i+1), fmt.Sprint("Set-Cookie: visit=", i+1), "Vary: Origin, Accept",
			"Content-Type: text/html; charset=utf-8", "Content-Length: 6")
	}
	if pattern := <-patterns; pattern != "/items/{id}" {
		t.Errorf("the outer handler saw the pattern %q", pattern)
	}
}

func buggyHandler(http.ResponseWriter, *http.Request) { panic("bug") }

func TestAPanicUnwindsAsWithoutACache(t *testing.T) {
	cached := httpcache.Middleware(startNode(t, nil), httpcache.Options{})(http.HandlerFunc(buggyHandler))
	server := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			w.WriteHeader(http.StatusInternalServerError)
			fmt.Fprint(w, recover(), " ", strings.Contains(string(debug.Stack()), "buggyHandler"))
		}()
		cached.ServeHTTP(w, r)
	}))
	for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodPost} {
		roundTrip(t, server.Client().Transport, method, server.URL).is(500, "bug true")
	}
}

// A ReverseProxy panics when its writes fail, as they do once the cache has dropped a response.
func TestAHandlerThatAbortsWhenItIsNotNeeded(t *testing.T) {
	body := noise(2 << 20)
	origin, _ := url.Parse(serve(t, content(body, "Cache-Control: no-store")).URL)
	inner := httputil.NewSingleHostReverseProxy(origin)
	inner.Transport = plainTransport(t)
	s := newSite(t, "middleware", httpcache.Options{}, inner.ServeHTTP)
	s.get("/a", "Range: bytes=1-4").is(206, body[1:5])
	s.get("/b", "If-Modified-Since: "+lastModified).is(304, "")
}

func TestAChangeMadeAfterTheHeaderStillInvalidates(t *testing.T) {
	var state atomic.Int64
	var s atomic.Pointer[site]
	s.Store(newSite(t, "middleware", httpcache.Options{}, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			content(fmt.Sprint(state.Load()))(w, r)
			return
		}
		w.WriteHeader(http.StatusNoContent)
		s.Load().get("/").is(200, "0")
		state.Add(1)
	}))
	s.Load().do(http.MethodPut, "/").is(204, "")
	s.Load().get("/").is(200, "1")
}
