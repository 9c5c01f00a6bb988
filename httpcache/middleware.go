package httpcache

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"runtime/debug"

	"github.com/hearsay-cache/hearsay/httpcache/internal/capture"
	"github.com/hearsay-cache/hearsay/node"
)

// Middleware returns a function that puts a cache in front of a handler. It
// panics if the options are invalid; Options.Validate tells beforehand.
//
// A hit does not run the handler, so checks that every request must pass, such
// as authentication, belong outside. Header fields that an outer handler has
// set are not stored, except Content-Type. A response within
// stale-while-revalidate is refreshed by calling the handler after its request
// has ended, with a copy of that request whose context keeps its values.
func Middleware(n *node.Node, opts Options) func(http.Handler) http.Handler {
	c, err := newCache(n, roleServer, opts)
	if err != nil {
		panic(err)
	}
	return func(next http.Handler) http.Handler {
		return &middleware{cache: c, next: next}
	}
}

type middleware struct {
	cache *cache
	next  http.Handler
}

func (m *middleware) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := exchange{cache: m.cache, req: m.cache.inbound(r)}
	if !x.serveHit(w) {
		m.serveMiss(w, new(x))
	}
}

func (m *middleware) serveMiss(w http.ResponseWriter, x *exchange) {
	handler := withType(m.next, w.Header())
	refresh := func(out *http.Request) (*http.Response, error) { return m.callInBackground(handler, out) }
	switch next, err := x.plan(func(*exchange) origin { return refresh }); {
	case err != nil || next == stepUnavailable:
		x.relay(w, x.errorResponse(err))
	case next == stepStored:
		x.writeStored(w)
	case next == stepFetch:
		m.fetch(w, x, handler)
	default:
		m.pass(w, x)
	}
}

// withType shows a handler the Content-Type that an outer one has set, if any.
// Otherwise a guess from the body would take its place.
func withType(h http.Handler, outer http.Header) http.Handler {
	kind := outer.Get("Content-Type")
	if kind == "" {
		return h
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", kind)
		h.ServeHTTP(w, r)
	})
}

// fetch runs the handler on the request's own goroutine, so that its panics
// unwind as they would without a cache. A second goroutine runs the exchange
// and writes to the client. It has ended before fetch returns.
func (m *middleware) fetch(w http.ResponseWriter, x *exchange, handler http.Handler) {
	var (
		calls     = make(chan *capture.Call)
		unwinding = make(chan struct{})
		early     = &interim{w: w}
		whole     bool
		panicked  any
	)
	go func() {
		defer close(calls)
		defer func() { panicked = recover() }()
		var call *capture.Call
		resp, err := x.fetch(func(out *http.Request) (*http.Response, error) {
			call = capture.New(out, w, early.write, aborted)
			select {
			case calls <- call:
			case <-unwinding:
				call.Refuse()
			}
			return call.Response()
		})
		early.end()
		if call.TookOver() {
			if whole = true; err == nil {
				_ = resp.Body.Close() // A stale response that can no longer be sent.
			}
			return
		}
		if err != nil {
			resp = x.errorResponse(err)
		}
		if whole = x.relay(w, resp); call.Running() {
			// The client has its range or its 304, and need not wait for the rest.
			_ = http.NewResponseController(w).Flush()
		}
	}()

	defer func() {
		close(unwinding)
		for call := range calls {
			call.Refuse()
		}
	}()
	pattern := x.req.Pattern
	for call := range calls {
		call.Run(handler)
		pattern = call.Pattern()
	}
	if pattern != x.req.Pattern {
		x.req.Pattern = pattern // Outer handlers name their metrics by what ServeMux sets here.
	}
	if panicked != nil {
		panic(panicked)
	}
	if !whole {
		x.cut()
	}
}

// callInBackground is the origin of a refresh. There is no server to recover a panic.
func (m *middleware) callInBackground(handler http.Handler, out *http.Request) (*http.Response, error) {
	call := capture.New(out, nil, nil, func(context.Context) bool { return true })
	started := m.cache.node.Go(func(context.Context) {
		defer func() {
			if p := recover(); p != nil {
				m.cache.node.Logger().ErrorContext(out.Context(), "the handler panicked in a background refresh",
					"path", out.URL.Path, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			}
		}()
		call.Run(handler)
	})
	if !started {
		return nil, errNodeClosed
	}
	return call.Response()
}

// pass runs the handler on the client's own writer.
func (m *middleware) pass(w http.ResponseWriter, x *exchange) {
	pw := &passWriter{ResponseWriter: w, x: x}
	returned := false
	defer func() {
		switch {
		case pw.status != 0:
			// The handler may have made its change after writing its header, and a
			// request in between may have stored the old state again.
			x.invalidateAfter(pw.status, w.Header())
		case returned && !pw.hijacked:
			x.passed(http.StatusOK, w.Header())
		default: // Nothing says that it changed nothing.
			x.invalidateAfter(http.StatusOK, nil)
		}
	}()
	m.next.ServeHTTP(pw, x.req.Request)
	returned = true
}

// passWriter lets the cache see a response's header just before it is sent.
type passWriter struct {
	http.ResponseWriter
	x        *exchange
	status   int
	hijacked bool
}

func (w *passWriter) begin(status int) {
	if w.status == 0 {
		w.status = status
		w.x.passed(status, w.Header())
	}
}

func (w *passWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.begin(status)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *passWriter) Write(p []byte) (int, error) {
	w.begin(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

func (w *passWriter) Flush() { _ = w.FlushError() }

func (w *passWriter) FlushError() error {
	w.begin(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *passWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	w.hijacked = err == nil
	return conn, rw, err
}

func (w *passWriter) CloseNotify() <-chan bool { return capture.Notify(w.x.req.Context()) }

func (w *passWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
