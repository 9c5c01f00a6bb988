package httpcache_test

import (
	"net/http"
	"testing"

	"github.com/hearsay-cache/hearsay/httpcache"
)

type idleCloser struct {
	http.RoundTripper
	closed bool
}

func (c *idleCloser) CloseIdleConnections() { c.closed = true }

func TestAClientCanCloseTheIdleConnectionsBehindTheCache(t *testing.T) {
	next := new(idleCloser)
	transport, err := httpcache.NewTransport(newNode(t, nil), next, httpcache.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if (&http.Client{Transport: transport}).CloseIdleConnections(); !next.closed {
		t.Error("the call did not reach the next transport")
	}
}
